//! Turning off transparent huge pages for one child.
//!
//! The setting belongs to an address space, and a child has ours until its exec. So it is changed in ours
//! for that moment, during which no other launch may take it over.

use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use nix::sys::prctl::{get_thp_disable, set_thp_disable};

static LAUNCHES: RwLock<()> = RwLock::new(());

pub(super) enum HugePages {
    Unchanged { _turn: RwLockReadGuard<'static, ()> },
    TurnedOff { _turn: RwLockWriteGuard<'static, ()>, were_off: bool },
}

impl HugePages {
    pub(super) fn hold(are_wanted: bool) -> nix::Result<Self> {
        if are_wanted {
            return Ok(Self::Unchanged {
                _turn: LAUNCHES.read().unwrap_or_else(PoisonError::into_inner),
            });
        }
        let turn = LAUNCHES.write().unwrap_or_else(PoisonError::into_inner);
        let were_off = get_thp_disable()?;
        set_thp_disable(true).map(|()| Self::TurnedOff { _turn: turn, were_off })
    }
}

impl Drop for HugePages {
    fn drop(&mut self) {
        if let Self::TurnedOff { were_off: false, .. } = self {
            let _ = set_thp_disable(false);
        }
    }
}
