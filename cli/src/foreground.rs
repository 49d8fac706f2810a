//! Standing in for the program: signals and job control.
//!
//! The guest shares this process's group, so the terminal's signals reach it directly. Those that are
//! sent to this process alone are passed on. When the program stops, this process stops too, so that
//! the shell sees it.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::signal::{SigEvent, SigSet, SigevNotify, Signal, Signal::*, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::termios::{SetArg, Termios, tcgetattr, tcsetattr};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;
use nix::unistd::{Pid, getpgrp, getsid, tcgetpgrp, tcsetpgrp};
use sbx::handler::Control;
use sbx::{Child, Report};

const PASSED_ON: [Signal; 12] = [
    SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH, SIGTSTP, SIGTTIN,
    SIGTTOU, SIGCONT,
];

/// How long the guest's other processes get to restore the terminal before all are frozen.
const STOP_GRACE: Duration = Duration::from_millis(50);

pub(crate) struct Foreground {
    signals: SignalFd,
    wakeup: Arc<Wakeup>,
    deadline: Option<Instant>,
    terminal: Option<File>,
    /// The terminal's modes at the start, if this job was in the foreground.
    modes: Option<Termios>,
    /// Whether standard output was a terminal, before this process let go of it.
    writes_to_terminal: bool,
    /// Whether Ctrl-C was typed.
    interrupted: bool,
}

/// Wakes the main thread from the sandbox's threads when the program has stopped or ended.
struct Wakeup {
    event: EventFd,
    stopped_by: AtomicI32,
}

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        let _ = self.event.write(1);
    }
}

impl Foreground {
    /// Call this before any thread is started, so that all of them have the signals blocked.
    pub(crate) fn take_over(timeout: Option<Duration>) -> io::Result<Self> {
        let set = SigSet::from_iter(PASSED_ON);
        set.thread_block()?;
        let terminal = File::open("/dev/tty").ok();
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self {
            signals: SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?,
            wakeup: Arc::new(Wakeup { event, stopped_by: 0.into() }),
            deadline: timeout.and_then(|timeout| Instant::now().checked_add(timeout)),
            modes: terminal
                .as_ref()
                .filter(|terminal| tcgetpgrp(terminal) == Ok(getpgrp()))
                .and_then(|terminal| tcgetattr(terminal).ok()),
            writes_to_terminal: terminal.is_some() && io::stdout().is_terminal(),
            interrupted: false,
            terminal,
        })
    }

    pub(crate) fn stop_listener(&self) -> impl Fn(i32) + Send + 'static {
        let wakeup = self.wakeup.clone();
        move |signal| {
            wakeup.stopped_by.store(signal, SeqCst);
            wakeup.wake_by_ref();
        }
    }

    pub(crate) fn attend(&mut self, mut child: Child) -> Report {
        let (control, waker) = (child.control().clone(), Waker::from(self.wakeup.clone()));
        let mut asked_to_stop = false;
        loop {
            if let Poll::Ready(report) =
                pin!(child.wait_async()).poll(&mut Context::from_waker(&waker))
            {
                self.reclaim_terminal(&report);
                return report;
            }
            let mut fds = [self.signals.as_fd(), self.wakeup.event.as_fd()]
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let _ = poll(&mut fds, PollTimeout::NONE);
            let _ = self.wakeup.event.read();
            while let Ok(Some(info)) = self.signals.read_signal() {
                let signal = info.ssi_signo as i32;
                if !control.contains(info.ssi_pid) {
                    child.note_signal(signal, info.ssi_code == libc::SI_KERNEL);
                }
                asked_to_stop |= signal == libc::SIGTSTP;
                self.interrupted |= signal == libc::SIGINT && info.ssi_code == libc::SI_KERNEL;
                // The program has ended, so there is nobody to pass the signal to. This process is still here only
                // because a reader has stalled or the sandbox is kept open.
                if matches!(signal, libc::SIGHUP | libc::SIGINT | libc::SIGQUIT | libc::SIGTERM)
                    && !control.contains(control.first_pid())
                {
                    child.kill();
                }
                // The kernel signals the whole group, except that a hang-up goes to a session's leader alone.
                let hung_up = signal == libc::SIGHUP && getsid(None) == Ok(Pid::this());
                if (info.ssi_code != libc::SI_KERNEL || hung_up) && !control.contains(info.ssi_pid)
                {
                    let _ = control.signal(signal);
                }
            }
            // Without a terminal there is no job control, and a guest that stops itself stops nothing else.
            if let Ok(signal) = Signal::try_from(self.wakeup.stopped_by.swap(0, SeqCst))
                && (std::mem::take(&mut asked_to_stop) || self.terminal.is_some())
            {
                self.stop(signal, &control);
            }
        }
    }

    fn stop(&self, signal: Signal, control: &Control) {
        std::thread::sleep(STOP_GRACE);
        if !control.first_is_stopped() {
            return;
        }
        // No limit is watched while this process is stopped, so nothing of the guest may run.
        let _frozen = control.pause();
        let _alarm = self.deadline.map(continue_at);
        let only = SigSet::from(signal);
        let _ =
            raise(signal).and_then(|()| only.thread_unblock()).and_then(|()| only.thread_block());
    }

    /// Dies of Ctrl-C if the program did. A shell goes on with its loop or script after a command that
    /// merely exits with 130.
    pub(crate) fn share_fate(self, report: &Report) {
        if self.interrupted && report.signal == Some(libc::SIGINT) {
            let _ = raise(SIGINT).and_then(|()| SigSet::from(SIGINT).thread_unblock());
        }
    }

    /// An interactive shell in the sandbox takes the terminal, and cannot give it back if it is killed.
    fn reclaim_terminal(&self, report: &Report) {
        let (Some(terminal), Some(modes)) = (&self.terminal, &self.modes) else { return };
        if let Ok(group) = tcgetpgrp(terminal)
            && group != getpgrp()
            && !has_live_member(group)
        {
            let _ = tcsetpgrp(terminal, getpgrp());
        }
        // A shell restores the modes after a job that a signal killed, but it sees this one exit.
        // In a pipeline the modes may be a pager's.
        if report.signal.is_some_and(|signal| signal != libc::SIGPIPE)
            && self.writes_to_terminal
            && tcgetpgrp(terminal) == Ok(getpgrp())
        {
            let _ = tcsetattr(terminal, SetArg::TCSANOW, modes);
        }
    }
}

fn has_live_member(group: Pid) -> bool {
    nix::sys::signal::killpg(group, None) != Err(nix::Error::ESRCH)
}

/// Wakes this process, if it is stopped, in time to enforce the timeout.
fn continue_at(deadline: Instant) -> nix::Result<Timer> {
    let event = SigEvent::new(SigevNotify::SigevSignal { signal: SIGCONT, si_value: 0 });
    let mut timer = Timer::new(ClockId::CLOCK_MONOTONIC, event)?;
    let left = deadline.saturating_duration_since(Instant::now()).max(STOP_GRACE);
    timer.set(Expiration::OneShot(left.into()), TimerSetTimeFlags::empty())?;
    Ok(timer)
}
