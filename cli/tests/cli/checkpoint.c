// Gives itself state of every kind, waits for a byte with some of it in registers, and prints the checks.
#include <sys/resource.h>
#include <sys/stat.h>
#include <time.h>

static __thread long local = 1;
static char other_stack[1 << 16];
static volatile int on_other_stack, delivered;

static void handler(int number) {
    char here;
    on_other_stack = &here > other_stack && &here < other_stack + sizeof other_stack;
    delivered |= 1 << number;
}

static int recurse(int depth) {
    volatile char frame[4096] = {1};
    return depth ? recurse(depth - 1) + frame[0] : 0;
}

#define CHECK(condition) ((condition) ? 0 : printf("failed: %s\n", #condition))

int main(void) {
    local = 42;
    sigaltstack(&(stack_t){.ss_sp = other_stack, .ss_size = sizeof other_stack}, 0);
    struct sigaction action = {.sa_handler = handler, .sa_flags = SA_ONSTACK};
    sigaction(SIGUSR1, &action, 0);
    sigaction(SIGUSR2, &action, 0);
    signal(SIGHUP, SIG_IGN);
    sigset_t mask;
    sigemptyset(&mask);
    sigaddset(&mask, SIGUSR2);
    sigprocmask(SIG_BLOCK, &mask, 0);
    raise(SIGUSR2);
    umask(027);
    alarm(1000);
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){50, 60});
    char *hidden = mmap(0, 1 << 30, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    char *shared = mmap(0, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    hidden[1 << 29] = *shared = 7;
    mprotect(hidden, 1 << 30, PROT_NONE);
    void *robust[2], *tid_address[2];
    size_t length;
    syscall(SYS_prctl, 40, &tid_address[0]);
    syscall(SYS_get_robust_list, 0, &robust[0], &length);
    puts("ready");
    fflush(stdout);
    char *end = (char *)sbrk(100) + 100;

    long in[4] = {1, 2, 3, 4}, out[4], result = SYS_read;
    char byte;
    __asm__ volatile("vmovdqu %2, %%ymm9; syscall; vmovdqu %%ymm9, %1"
                     : "+a"(result), "=m"(out)
                     : "m"(in), "D"(0), "S"(&byte), "d"(1)
                     : "rcx", "r11", "xmm9", "memory");

    CHECK(result == 1 && !memcmp(in, out, sizeof in) && local == 42);
    CHECK((char *)syscall(SYS_brk, 0) == end && sbrk(1 << 20) == end && (end[1 << 19] = 1));
    CHECK(recurse(500) == 500);
    CHECK(!raise(SIGHUP) && !raise(SIGUSR1) && on_other_stack && delivered == 1 << SIGUSR1);
    CHECK(!sigprocmask(SIG_UNBLOCK, &mask, 0) && delivered >> SIGUSR2);
    CHECK(umask(0) == 027 && alarm(0) > 0);
    struct rlimit files;
    CHECK(!getrlimit(RLIMIT_NOFILE, &files) && files.rlim_cur == 50 && files.rlim_max == 60);
    CHECK(access(hidden, F_OK) && errno == EFAULT);
    CHECK(!mprotect(hidden, 1 << 30, PROT_READ) && hidden[1 << 29] == 7 && *shared == 7);
    syscall(SYS_prctl, 40, &tid_address[1]);
    CHECK(tid_address[0] == tid_address[1]);
    CHECK(syscall(SYS_get_robust_list, 0, &robust[1], &length) || robust[0] == robust[1]);
    // libc has registered an area, so another is refused.
    static _Alignas(32) char area[32];
    CHECK(syscall(SYS_rseq, area, 32, 0, 0) && errno == EINVAL);
    struct timespec now;
    CHECK(!clock_gettime(CLOCK_REALTIME, &now) && labs(syscall(SYS_time, 0) - now.tv_sec) < 1000);
    puts("done");
}
