//! Policies with no code: match a call, then fail it, fake its result, delay it, cut it short or kill.
//!
//! Rules look at registers only, so a guest cannot race them.
#![forbid(unsafe_code)]

mod plugin;
mod rule;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub use plugin::plugin;
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use rule::{Action, Rule, Written};
use sbx_core::{Answer, Call, Errno, Handler, Interests, Result, Stage, args};
use serde::Deserialize;

const MAX_RULES: usize = 1024;

/// The profile's `[handlers.rules]` table.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    rules: Vec<Written>,
    seed: u64,
}

/// The handler.
#[derive(Debug)]
pub struct Rules {
    /// Each with the number of calls that it has matched.
    rules: Vec<(Rule, AtomicU64)>,
    seed: u64,
}

impl Rules {
    /// The error names the rule at fault.
    pub fn new(config: Config) -> Result<Self, String> {
        if config.rules.len() > MAX_RULES {
            return Err(format!("there are more than {MAX_RULES} rules"));
        }
        let rules = config.rules.into_iter().map(|written| Ok((written.parse()?, 0.into())));
        Ok(Self { rules: rules.collect::<Result<_, String>>()?, seed: config.seed })
    }

    /// A number from 0 to below 1 that depends on the seed, the rule and the count alone.
    fn draw(&self, rule: usize, count: u64) -> f64 {
        let mut key = [0; 32];
        key[..24]
            .copy_from_slice([self.seed, rule as u64, count].map(u64::to_le_bytes).as_flattened());
        (ChaCha20Rng::from_seed(key).next_u64() >> 11) as f64 / (1u64 << 53) as f64
    }
}

impl Handler for Rules {
    fn interests(&self) -> Interests {
        let add = |interests, (rule, _): &(Rule, _)| {
            rule.calls.iter().fold(interests, |interests: Interests, call| {
                interests.when(*call, rule.tests.iter().copied())
            })
        };
        // Only a rule that cuts calls short needs the tracker.
        let shortens = self.rules.iter().any(|(rule, _)| matches!(rule.action, Action::Short(_)));
        let interests =
            Interests::new().stage(if shortens { Stage::Rewrite } else { Stage::Guard });
        // A delay is as long as it was asked to be.
        self.rules.iter().fold(interests.deadline(Duration::MAX), add)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let (mut delay, mut most, mut answer) = (Duration::ZERO, usize::MAX, None);
        for (index, (rule, matched)) in self.rules.iter().enumerate() {
            if !rule.calls.contains(&call.syscall())
                || !rule.tests.iter().all(|test| test.holds_for(call))
            {
                continue;
            }
            // Every rule counts its matches, whatever the rules before it do.
            let count = matched.fetch_add(1, Relaxed) + 1;
            if answer.is_none()
                && rule.when.contains(&count)
                && rule.probability.is_none_or(|p| self.draw(index, count) < p)
            {
                match rule.action {
                    Action::Delay(more) => delay = delay.saturating_add(more),
                    Action::Short(bytes) => most = most.min(bytes),
                    Action::Errno(errno) => answer = Some(Answer::Errno(errno)),
                    Action::Return(value) => answer = Some(Answer::Value(value)),
                    Action::Kill => answer = Some(Answer::Kill),
                }
            }
        }
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        match answer {
            Some(Answer::Errno(errno)) => Err(call.deny(errno, "")),
            Some(answer) => Ok(answer),
            None if most < usize::MAX => match buffers(call)?.truncate(call, most) {
                // The kernel refuses a bad vector too, but it checks the descriptor first.
                Err(error) if !matches!(error.errno(), Some(Errno::EFAULT | Errno::EINVAL)) => {
                    Err(error)
                }
                _ => Ok(Answer::Pass),
            },
            None => Ok(Answer::Pass),
        }
    }
}

/// The buffers of a call that a `short` rule may name.
fn buffers(call: &Call) -> Result<args::Buffers> {
    use args::Decode;
    args::Read::decode(call)
        .map(|read| Ok(read.buffers))
        .or_else(|| args::Write::decode(call).map(|write| Ok(write.buffers)))
        .or_else(|| args::Send::decode(call).map(|send| send.buffers(call, 0)))
        .unwrap_or_else(|| call.args::<args::Receive>()?.buffers(call, 0))
}

#[cfg(test)]
mod tests {
    use sbx_core::testkit::Kit;
    use sbx_core::{Errno, Settings, Syscall, Verdict};

    use super::*;

    fn rules(toml: &str) -> Result<Rules, String> {
        Rules::new(Settings::from_toml(toml).unwrap().parse().map_err(|error| error.to_string())?)
    }

    /// Which of the calls with these first arguments are answered.
    fn hits(toml: &str, args: impl IntoIterator<Item = u64>) -> String {
        let kit = Kit::new(rules(toml).unwrap());
        args.into_iter()
            .map(
                |arg| {
                    if kit.call(Syscall::mkdirat, [arg]) == Verdict::Continued { '.' } else { 'x' }
                },
            )
            .collect()
    }

    #[test]
    fn counts_and_argument_tests_select_calls() {
        for (rule, wanted) in [
            ("@mkdir:errno=EIO", "xxxxx"),
            ("mkdirat:errno=5:when=2", ".x..."),
            ("mkdirat:return=0:when=4+", "...xx"),
            ("mkdirat:return=0:when=2-3", ".xx.."),
            ("mkdirat:return=0:arg0>=2:arg0!=3", "..x.x"),
            ("mkdirat:return=0:arg0&0x1:when=2", "...x."),
            ("mkdirat:return=0:arg0>3", "....x"),
            ("mkdirat:return=0:arg0<=0", "x...."),
            ("mkdirat:delay=1ms", "....."),
        ] {
            assert_eq!(hits(&format!("rules = ['{rule}']"), 0..5), wanted, "{rule}");
        }
    }

    #[test]
    fn an_int_matches_whatever_its_upper_half_holds() {
        assert_eq!(
            hits(
                "rules = ['mkdirat:return=0:arg0=-100']",
                [-100i64 as u64, -100i32 as u32 as u64, 100]
            ),
            "xx."
        );
        assert_eq!(hits("rules = ['mkdirat:return=0:long0=1']", [1, 1 << 32 | 1]), "x.");
    }

    #[test]
    fn the_full_form_says_the_same_and_the_first_answer_wins() {
        let full = "[[rules]]\ncalls = ['mkdirat']\nargs = ['arg0=1']\nwhen = 2\nerrno = 'ENOSPC'\n[[rules]]\ncalls = ['mkdirat']\nreturn = 7";
        let kit = Kit::new(rules(full).unwrap());
        let verdicts = [1, 0, 1].map(|arg| kit.call(Syscall::mkdirat, [arg]));
        assert_eq!(verdicts, [Verdict::Value(7), Verdict::Value(7), Verdict::Errno(Errno::ENOSPC)]);
    }

    #[test]
    fn the_shortest_matching_rule_cuts_a_call_short() {
        let kit = Kit::new(rules("rules = ['@write:short=5', 'writev:short=3:when=2']").unwrap());
        kit.kernel(|call| Ok(buffers(call)?.size(call)? as i64));
        let data = kit.bytes("0123456789");
        let vector = kit.bytes([data, 2, data, 8].map(u64::to_ne_bytes).concat());
        let verdicts = [
            kit.call(Syscall::write, [1, data, 10]),
            kit.call(Syscall::write, [1, data, 4]),
            kit.call(Syscall::writev, [1, vector, 2]),
            kit.call(Syscall::writev, [1, vector, 2]),
        ];
        assert_eq!(verdicts, [5, 4, 5, 3].map(Verdict::Value));
    }

    #[test]
    fn a_probability_repeats_under_its_seed() {
        let run = |seed: u8| {
            hits(&format!("seed = {seed}\nrules = ['mkdirat:errno=EIO:probability=0.25']"), 0..400)
        };
        assert!(run(1) == run(1) && run(1) != run(2));
        assert!((70..130).contains(&run(1).matches('x').count()));
    }

    #[test]
    fn a_bad_rule_is_named_with_its_cause() {
        for (rule, cause) in [
            ("unshare:allow", "allow"),
            ("mkdri:kill", "did you mean `mkdir`"),
            ("@opne:kill", "@open, @exec"),
            ("mkdir", "no action"),
            ("mkdir:errno=EWHAT", "EWHAT"),
            ("mkdir:kill:return=1", "one action"),
            ("mkdir:kill:when=0", "when"),
            ("mkdir:kill:probability=2", "probability"),
            ("mkdir:kill:arg6=1", "arg6"),
            ("mkdir:delay=soon", "soon"),
            ("read:short=0", "short=0"),
            ("@send:short=1", "not for sendmsg"),
        ] {
            let error = rules(&format!("rules = ['{rule}']")).unwrap_err();
            assert!(error.contains(rule) && error.contains(cause), "{error}");
        }
        assert!(rules("[[rules]]\ncalls = ['mkdir']\nerno = 1").unwrap_err().contains("erno"));
    }
}
