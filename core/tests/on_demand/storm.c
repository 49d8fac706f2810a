// Makes socket calls under a storm of one signal whose handler lacks SA_RESTART. Prints how many failed with EINTR,
// and whether signals arrived. Each round starts in a new process or thread, so first calls are tested too.
#include <errno.h>
#include <netinet/in.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static struct { volatile int interrupted, failed, signals; } *counts;
static int number;

static void count_signal(int signal) { counts->signals = 1; }

static void check(int result) {
    if (result < 0) *(errno == EINTR ? &counts->interrupted : &counts->failed) += 1;
}

static void *make_calls(void *unused) {
    for (int round = 0; round < 30; round++) {
        struct sockaddr_in address = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}};
        socklen_t length = sizeof address;
        int tcp = socket(AF_INET, SOCK_STREAM, 0), udp = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0);
        check(bind(tcp, (void *)&address, length));
        check(listen(tcp, 1));
        check(bind(udp, (void *)&address, length));
        check(getsockname(udp, (void *)&address, &length));
        check(connect(udp, (void *)&address, length));
        check(sendmsg(udp, &(struct msghdr){.msg_iov = &(struct iovec){"x", 1}, .msg_iovlen = 1}, 0));
        close(tcp);
        close(udp);
    }
    return NULL;
}

static void in_storm(void) {
    pid_t target = getpid(), sender = fork();
    if (!sender) {
        for (int sent = 0; sent < 1000000 && !kill(target, number); sent++) nanosleep(&(struct timespec){0, 30000}, NULL);
        _exit(0);
    }
    for (int waited = 0; waited < 100000 && !counts->signals; waited++) usleep(1000);
    make_calls(NULL);
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, number);
    pthread_t thread;
    pthread_create(&thread, NULL, make_calls, NULL);
    sigprocmask(SIG_BLOCK, &set, NULL);
    pthread_join(thread, NULL);
    kill(sender, SIGKILL);
}

int main(int argc, char **argv) {
    counts = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    number = atoi(argv[1]);
    sigaction(number, &(struct sigaction){.sa_handler = count_signal}, NULL);
    if (argc > 2) getuid();
    for (int round = 0; round < 10; round++) {
        counts->signals = 0;
        pid_t child = fork();
        if (!child) in_storm(), _exit(0);
        while (waitpid(child, NULL, 0) < 0 && errno == EINTR) {}
    }
    printf("%d interrupted, %d failed, signalled %d\n", counts->interrupted, counts->failed, counts->signals);
}
