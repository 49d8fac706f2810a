// Waits until 150 ms from now in each way, and prints "ok" for each wait that took about that long and
// left its argument and registers alone.
#include <fcntl.h>
#include <linux/futex.h>
#include <mqueue.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

static long long now(int clock) {
    struct timespec t;
    clock_gettime(clock, &t);
    return t.tv_sec * 1000000000LL + t.tv_nsec;
}

static void nothing(int signal) {}

static int sleep_until(long clock, struct timespec *until) {
    long result = SYS_clock_nanosleep;
    struct timespec *kept = until;
    register long remaining __asm__("r10") = 0;
    __asm__ volatile("syscall" : "+a"(result), "+d"(kept) : "D"(clock), "S"(1L), "r"(remaining) : "rcx", "r11", "memory");
    return result == 0 && kept == until;
}

static int wait_in(int way, int clock, struct itimerspec *setting) {
    struct timespec *until = &setting->it_value;
    int word = 0;
    char bytes[8192];
    switch (way) {
    case 0:
        return sleep_until(clock, until);
    case 1:
        return syscall(SYS_futex, &word, FUTEX_WAIT_BITSET | (clock ? 0 : FUTEX_CLOCK_REALTIME), 0, until, 0, -1) < 0;
    case 2:
        return syscall(449, (unsigned long[]){0, (unsigned long)&word, 2}, 1, 0, until, clock) < 0;
    case 3: {
        int fd = timerfd_create(clock, 0);
        return !timerfd_settime(fd, TFD_TIMER_ABSTIME, setting, 0) && read(fd, bytes, 8) == 8;
    }
    case 4: {
        timer_t timer;
        sigset_t set;
        sigemptyset(&set), sigaddset(&set, SIGUSR1), sigprocmask(SIG_BLOCK, &set, 0);
        timer_create(clock, &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1}, &timer);
        return !timer_settime(timer, TIMER_ABSTIME, setting, 0) && !sigwait(&set, &word);
    }
    case 5:
        // An ignored signal restarts the call, which is then translated again.
        signal(SIGALRM, SIG_IGN), ualarm(50000, 0);
        return sleep_until(clock, until);
    case 6:
        signal(SIGALRM, nothing), ualarm(50000, 0);
        return !sleep_until(clock, until) && sleep_until(clock, until);
    default:
        return mq_timedreceive(3, bytes, sizeof bytes, 0, until) < 0;
    }
}

int main(int argc, char **argv) {
    if (argc > 1) {
        char name[32];
        sprintf(name, "/sbx-test-%d", getpid());
        int queue = mq_open(name, O_CREAT | O_RDWR, 0600, &(struct mq_attr){0, 1, 8});
        mq_unlink(name), dup2(queue, 3), fcntl(3, F_SETFD, 0);
        return execv(argv[1], argv + 1);
    }
    for (int way = 0; way < 8; way++)
        for (int clock = CLOCK_REALTIME; clock <= (way < 7); clock++) {
            long long began = now(CLOCK_MONOTONIC), until = now(clock) + 150000000;
            struct itimerspec setting = {{0}, {until / 1000000000, until % 1000000000}}, before = setting;
            int worked = wait_in(way, clock, &setting) && !memcmp(&setting, &before, sizeof before);
            long long took = now(CLOCK_MONOTONIC) - began;
            printf(worked && took >= 150000000 && took < 20000000000 ? "ok\n" : "way %d, clock %d: %lld\n", way, clock, took);
        }
}
