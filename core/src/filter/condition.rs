//! Tests on argument registers, and ordered lists of rules made of them.

/// One argument register, from which a [`Test`] is made.
///
/// ```
/// use sbx_core::Arg;
/// let large = Arg::long(1).at_least(1 << 20);
/// let creating = Arg::int(2).has_any(libc::O_CREAT);
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Arg {
    pub(crate) index: u8,
    pub(crate) mask: u64,
}

impl Arg {
    /// Argument `index`, of a 32-bit type. The kernel ignores the upper half of such a register, so a
    /// test must too, or a guest could slip past it.
    ///
    /// # Panics
    /// If `index` is above 5.
    pub const fn int(index: u8) -> Self {
        Self::long(index).masked(u32::MAX as u64)
    }

    /// Argument `index`, of a 64-bit type: a pointer or a size.
    ///
    /// # Panics
    /// If `index` is above 5.
    pub const fn long(index: u8) -> Self {
        assert!(index < 6, "a system call has six arguments, numbered from 0");
        Self { index, mask: u64::MAX }
    }

    /// The instruction pointer, which only the compiled filter can test.
    pub(crate) const INSTRUCTION: Self = Self { index: 6, mask: u64::MAX };

    /// Looks only at the bits in `mask`.
    pub const fn masked(self, mask: u64) -> Self {
        Self { mask: self.mask & mask, ..self }
    }

    /// Holds if the argument equals `value`.
    pub fn is(self, value: impl Into<i128>) -> Test {
        Test {
            arg: self,
            order: Order::Equal,
            value: value.into() as u64 & self.mask,
            negated: false,
        }
    }

    /// Holds if the argument differs from `value`.
    pub fn is_not(self, value: impl Into<i128>) -> Test {
        !self.is(value)
    }

    /// Holds if the argument, unsigned, is `value` or more.
    pub fn at_least(self, value: u64) -> Test {
        Test { arg: self, order: Order::AtLeast, value, negated: false }
    }

    /// Holds if the argument, unsigned, is less than `value`.
    pub fn below(self, value: u64) -> Test {
        !self.at_least(value)
    }

    /// Holds if any of `bits` is set.
    pub fn has_any(self, bits: impl Into<i128>) -> Test {
        !self.has_none(bits)
    }

    /// Holds if none of `bits` is set.
    pub fn has_none(self, bits: impl Into<i128>) -> Test {
        self.masked(bits.into() as u64).is(0)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    Equal,
    AtLeast,
}

/// A condition on one register, which the kernel evaluates. Negate it with `!`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Test {
    pub(crate) arg: Arg,
    pub(crate) order: Order,
    pub(crate) value: u64,
    pub(crate) negated: bool,
}

impl std::ops::Not for Test {
    type Output = Self;

    fn not(self) -> Self {
        Self { negated: !self.negated, ..self }
    }
}

pub(crate) fn all_hold(tests: &[Test], args: &[u64; 6]) -> bool {
    tests.iter().all(|test| {
        let actual = args.get(usize::from(test.arg.index)).unwrap_or(&0) & test.arg.mask;
        test.negated
            != match test.order {
                Order::Equal => actual == test.value,
                Order::AtLeast => actual >= test.value,
            }
    })
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Rule<T> {
    pub(crate) tests: Vec<Test>,
    pub(crate) then: T,
}

/// All the rules for one call. The first whose tests hold decides.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Chain<T> {
    pub(crate) rules: Vec<Rule<T>>,
    pub(crate) otherwise: T,
}

impl<T: Copy + PartialEq> Chain<T> {
    pub(crate) fn always(otherwise: T) -> Self {
        Self { rules: Vec::new(), otherwise }
    }

    /// Adds a rule that outranks all others.
    pub(crate) fn prepend(&mut self, tests: Vec<Test>, then: T) {
        if tests.is_empty() {
            *self = Self::always(then);
        // Without idle tests, the kernel sees that a call is always allowed and skips the filter.
        } else if !self.rules.is_empty() || self.otherwise != then {
            self.rules.insert(0, Rule { tests, then });
        }
    }

    pub(crate) fn decide(&self, args: &[u64; 6]) -> T {
        self.rules
            .iter()
            .find(|rule| all_hold(&rule.tests, args))
            .map_or(self.otherwise, |rule| rule.then)
    }

    pub(crate) fn map<U>(&self, convert: impl Fn(T) -> U) -> Chain<U> {
        let rules = self
            .rules
            .iter()
            .map(|rule| Rule { tests: rule.tests.clone(), then: convert(rule.then) });
        Chain { rules: rules.collect(), otherwise: convert(self.otherwise) }
    }
}
