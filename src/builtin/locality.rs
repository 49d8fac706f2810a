//! Keeping serial work on one CPU.
//!
//! Each fork, exit and brokered open passes between the guest and the supervisor several times, and the
//! scheduler sends each wake-up to an idle CPU. In a virtual machine that can cost more than the work. So while
//! such calls follow each other, and each process waits for its child, they and the tracker are held on one CPU.
//! They are let go at a sign of parallel work, at a pause, when others want that CPU, and before anyone in the
//! sandbox can look at an affinity. A launch passes from thread to thread in the same way, so it can be held too.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::{Pid, gettid};
use sbx_core::args::{Open, Spawn};
use sbx_core::{
    Answer, Arg, Call, Control, Event, Family, Handler, Interests, Result, Syscall as S, lock,
    procfs,
};

/// How many calls in a row make a run, and the longest gap in one.
const RUN: u32 = 4;
const GAP: Duration = Duration::from_millis(100);
/// How long the hold of a launch lasts once the program runs.
const START: Duration = Duration::from_millis(3);
/// How often a hold is reviewed.
const TICK: Duration = Duration::from_millis(10);
/// How long a hold lasts before the scheduler may choose a CPU again, and how long a crowded one puts off the next.
const TERM: Duration = Duration::from_millis(500);

pub(crate) struct Locality {
    scope: Scope,
    state: Arc<Mutex<State>>,
}

/// What there is to see and to hold in a sandbox.
pub(super) struct Scope {
    /// Whether every open is intercepted anyway, so that a guest may be able to read `/proc`.
    pub(super) sees_opens: bool,
    /// Whether the supervisor makes them. One that it only passes on stays on its CPU without help.
    pub(super) makes_opens: bool,
    /// False where commands can join, as they would inherit the tracker's affinity.
    pub(super) holds_tracker: bool,
    /// Whether every thread of this process may be held for the launch.
    pub(super) holds_launch: bool,
}

#[derive(Default)]
struct State {
    tracker: Option<u32>,
    /// The process that made the latest call, when, and how many it has made in a row.
    run: Option<(u32, Instant, u32)>,
    hold: Option<Hold>,
    crowded_at: Option<Instant>,
    /// Set once the guest may look at an affinity, or set one, at a moment that is not seen here.
    is_watched: bool,
    has_timer: bool,
    /// If the launch is held: where, and the affinity that this process had.
    launch: Option<(CpuSet, CpuSet)>,
    has_launched: bool,
}

struct Hold {
    since: Instant,
    cpu: usize,
    /// That CPU alone.
    here: CpuSet,
    /// Each with its own affinity. The one at work is the last.
    tasks: Vec<(u32, CpuSet)>,
    /// That one at the latest review, if nobody has forked since: its id, when, and how long it had waited for a CPU.
    sample: Option<(u32, Instant, Duration)>,
}

#[derive(Default)]
struct Kin {
    /// Each living child has a clone of it.
    children: Arc<()>,
    _parent: Option<Arc<()>>,
    ancestors: usize,
    /// If the process was held when it last began to fork: where, and its own affinity.
    held: Option<(CpuSet, CpuSet)>,
}

impl Clone for Kin {
    fn clone(&self) -> Self {
        Self {
            children: Arc::default(),
            _parent: Some(self.children.clone()),
            ancestors: self.ancestors + 1,
            held: self.held,
        }
    }
}

fn pid(id: u32) -> Pid {
    Pid::from_raw(id as i32)
}

/// Returns whether the task was held. Whoever has set another affinity from outside meanwhile keeps it.
fn restore(id: u32, here: &CpuSet, own: &CpuSet) -> bool {
    sched_getaffinity(pid(id)).as_ref() == Ok(here) && sched_setaffinity(pid(id), own).is_ok()
}

impl Hold {
    fn here() -> Option<Self> {
        let (cpu, mut here) = (sched_getcpu().ok()?, CpuSet::new());
        here.set(cpu).ok()?;
        Some(Self { since: Instant::now(), cpu, here, tasks: Vec::new(), sample: None })
    }

    fn own(&self, id: u32) -> Option<CpuSet> {
        self.tasks.iter().find(|(held, _)| *held == id).map(|(_, own)| *own)
    }

    /// Adds a task at `place` in the list, if it may run here.
    fn take(&mut self, id: u32, place: usize) {
        if self.own(id).is_none()
            && let Some(own) =
                sched_getaffinity(pid(id)).ok().filter(|own| own.is_set(self.cpu) == Ok(true))
            && sched_setaffinity(pid(id), &self.here).is_ok()
        {
            self.tasks.insert(place, (id, own));
        }
    }

    /// Whether the task at work has spent a third of the time since the last review waiting for the CPU, or the
    /// kernel does not say.
    fn is_crowded(&mut self) -> bool {
        let Some(&(id, _)) = self.tasks.last() else { return false };
        let nanos =
            procfs::read(id, "schedstat").and_then(|text| text.split(' ').nth(1)?.parse().ok());
        let waited = nanos.map(Duration::from_nanos);
        let before = self.sample.replace((id, Instant::now(), waited.unwrap_or_default()));
        before.filter(|(sampled, ..)| *sampled == id).is_some_and(|(_, at, before)| {
            waited.is_none_or(|waited| waited.saturating_sub(before) > at.elapsed() / 3)
        })
    }
}

impl State {
    fn release(&mut self) {
        self.run = None;
        if let Some(Hold { here, tasks, .. }) = self.hold.take() {
            tasks.iter().for_each(|(id, own)| _ = restore(*id, &here, own));
        }
    }

    /// Counts a call of a process that has no children, and returns the hold that it is then in. `is_alone`
    /// says that the sandbox has no other processes than its ancestors.
    fn count(&mut self, id: u32, is_alone: bool) -> Option<&mut Hold> {
        let now = Instant::now();
        let follows = |last| {
            is_alone || last == id || self.hold.as_ref().is_some_and(|hold| hold.own(id).is_some())
        };
        let calls = match self.run {
            Some((last, at, calls)) if follows(last) && now - at < GAP => calls.saturating_add(1),
            _ => {
                self.release();
                1
            }
        };
        self.run = Some((id, now, calls));
        if calls >= RUN
            && !self.is_watched
            && self.hold.is_none()
            && self.crowded_at.is_none_or(|at| now - at > TERM)
        {
            self.hold = Hold::here();
        }
        let hold = self.hold.as_mut()?;
        hold.take(id, hold.tasks.len());
        Some(hold)
    }

    /// Ends the hold if it is due. Returns whether one remains.
    fn review(&mut self) -> bool {
        let Some(hold) = &mut self.hold else { return false };
        let is_crowded = hold.is_crowded();
        if is_crowded {
            self.crowded_at = Some(Instant::now());
        }
        if is_crowded
            || hold.since.elapsed() > TERM
            || self.run.is_none_or(|(_, at, _)| at.elapsed() > GAP)
        {
            self.release();
        }
        self.hold.is_some()
    }
}

impl Locality {
    /// Returns `None` if there is only one CPU to run on.
    pub(super) fn new(scope: Scope) -> Option<Self> {
        let (own, hold) = (sched_getaffinity(pid(0)).ok()?, Hold::here()?);
        if own == hold.here {
            return None;
        }
        let mut state = State::default();
        // The sandbox's threads and its program inherit this.
        if scope.holds_launch && sched_setaffinity(pid(0), &hold.here).is_ok() {
            (state.launch, state.hold) = (Some((hold.here, own)), Some(hold));
        }
        Some(Self { scope, state: Arc::new(Mutex::new(state)) })
    }

    fn note(&self, call: &Call, forks: bool) {
        let (process, mut state) = (call.process(), lock(&self.state));
        let (has_children, ancestors) =
            process.state(|kin: &mut Kin| (Arc::strong_count(&kin.children) > 1, kin.ancestors));
        let is_alone = call.sandbox().process_count() == ancestors + 1;
        let mut held = None;
        // One that has ended has no thread. So none is taken after its `Exited`, when its id could be reused.
        if has_children || !process.is_single_threaded() {
            state.release();
        } else if let (tracker, Some(hold)) = (
            state.tracker.filter(|_| self.scope.holds_tracker),
            state.count(process.id(), is_alone),
        ) {
            held = hold.own(process.id()).map(|own| (hold.here, own));
            if let Some(tracker) = tracker.filter(|_| forks && held.is_some()) {
                hold.take(tracker, 0);
                hold.sample = None;
            }
            if !std::mem::replace(&mut state.has_timer, true) {
                tokio::spawn(review(self.state.clone()));
            }
        }
        if forks {
            process.state(|kin: &mut Kin| kin.held = held);
        }
    }
}

async fn review(state: Arc<Mutex<State>>) {
    loop {
        tokio::time::sleep(TICK).await;
        let mut state = lock(&state);
        state.has_timer = state.review();
        if !state.has_timer {
            return;
        }
    }
}

/// Whether an affinity call is for a task that runs on meanwhile, and so could be held again before it is made.
fn names_another(call: &Call) -> bool {
    let own = [call.thread().id(), call.process().id()];
    call.arg::<u32>(0) != 0
        && call.sandbox().host_id(call.arg(0)).is_none_or(|id| !own.contains(&id))
}

/// Whether `call` may open a status file in /proc, which shows the affinity whenever it is read.
fn opens_status(call: &Call) -> bool {
    call.args::<Open>()
        .and_then(|open| open.path.read(call))
        .is_ok_and(|path| path.ends_with("status"))
}

impl Handler for Locality {
    fn interests(&self) -> Interests {
        let mut interests = Interests::new()
            .family(Family::Spawn)
            .calls([S::sched_getaffinity, S::sched_setaffinity]);
        if self.scope.sees_opens {
            for (call, flags) in [(S::open, 1), (S::openat, 2)] {
                interests = interests.when(call, [Arg::int(flags).has_none(libc::O_PATH)]);
            }
            interests = interests.call(S::openat2);
        }
        interests.allowed_only().processes().advisory()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        match call.syscall() {
            S::fork | S::vfork | S::clone if !call.args::<Spawn>()?.is_thread() => {
                self.note(call, true)
            }
            S::open | S::openat | S::openat2 if !opens_status(call) => {
                if self.scope.makes_opens {
                    self.note(call, false);
                }
            }
            other => {
                let mut state = lock(&self.state);
                state.is_watched |= match other {
                    S::clone => false,
                    S::sched_getaffinity | S::sched_setaffinity => names_another(call),
                    _ => true,
                };
                state.release();
            }
        }
        Ok(Answer::PassDespiteRace)
    }

    fn event(&self, event: &Event<'_>) {
        let mut state = lock(&self.state);
        match event {
            // Events come on the tracker's thread.
            Event::Executed { process, .. } if state.tracker.is_none() => {
                state.tracker = Some(gettid().as_raw() as u32);
                if let State { launch: Some((_, own)), hold: Some(hold), .. } = &mut *state {
                    hold.tasks.push((process.id(), *own));
                }
            }
            Event::Forked { child, .. } => {
                let Some((here, own)) = child.state(|kin: &mut Kin| kin.held.take()) else {
                    return;
                };
                match state.hold.as_mut().filter(|hold| hold.here == here) {
                    Some(hold) => hold.tasks.push((child.id(), own)),
                    None => _ = restore(child.id(), &here, &own),
                }
            }
            Event::Exited { process, .. } => {
                state
                    .hold
                    .iter_mut()
                    .for_each(|hold| hold.tasks.retain(|(id, _)| *id != process.id()));
            }
            _ => {}
        }
    }

    /// Ends the hold of the launch. Only the monitor is sure to have the right to move every thread.
    fn watch(&self, _: &Control) -> Option<Duration> {
        let mut state = lock(&self.state);
        let (here, own) = state.launch?;
        if !std::mem::replace(&mut state.has_launched, true) {
            return Some(START);
        }
        state.release();
        // A thread that is started meanwhile has inherited the hold, and is found by the next round.
        for _ in 0..10 {
            let threads = std::fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
            let ids = threads.filter_map(|thread| thread.file_name().to_str()?.parse().ok());
            if ids.filter(|id| restore(*id, &here, &own)).count() == 0 {
                break;
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_is_held_until_another_process_calls() {
        let (id, mut state) = (gettid().as_raw() as u32, State::default());
        let own = sched_getaffinity(pid(id)).unwrap();
        assert!(state.count(id, false).is_none());
        // A busy host may break a run with a gap.
        let here = (0..10_000).find_map(|_| state.count(id, false).map(|hold| hold.here));
        assert_eq!(sched_getaffinity(pid(id)).ok(), here);
        assert!(state.count(id + 1, false).is_none());
        assert_eq!(sched_getaffinity(pid(id)), Ok(own));
    }

    #[test]
    fn a_crowded_cpu_is_given_up() {
        let (id, mut state) = (gettid().as_raw() as u32, State::default());
        let work = |time| {
            let began = Instant::now();
            while began.elapsed() < time {}
        };
        std::thread::scope(|scope| {
            (0..10_000).find_map(|_| state.count(id, false).map(drop)).unwrap();
            // They inherit the hold.
            (0..3).for_each(|_| drop(scope.spawn(|| work(TERM))));
            while state.count(id, false).is_some() && state.review() {
                work(TICK);
            }
        });
        assert!(state.crowded_at.is_some());
    }
}
