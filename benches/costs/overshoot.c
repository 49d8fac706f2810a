// overshoot WAY WORKERS FILE: fills 1 GiB as fast as it can, and keeps count of the bytes in FILE.
#define _GNU_SOURCE
#include <alloca.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define STEP (64L << 10)
#define HUGE (2L << 20)

static _Atomic long *filled;
static long share;

static char *map(long size, int flags) {
    char *pages = mmap(0, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
    if (pages == MAP_FAILED) exit(1);
    return pages;
}

static void touch(volatile char *pages, long size) {
    for (long at = 0; at < size; at += 4096) {
        pages[at] = 1;
        if (at % STEP == 0) *filled += STEP;
    }
}

static void *stack(void *unused) {
    touch(alloca(share), share);
    return 0;
}

static void grow(const char *way) {
    if (!strcmp(way, "pages") || !strcmp(way, "huge-pages")) {
        char *pages = map(share, MAP_NORESERVE);
        madvise(pages, share, *way == 'h' ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
        touch(pages, share);
    } else if (!strcmp(way, "small-mappings")) {
        for (long done = 0; done < share; done += STEP, *filled += STEP) map(STEP, MAP_POPULATE);
    } else if (!strcmp(way, "one-populate")) {
        map(share, MAP_NORESERVE | MAP_POPULATE);
        *filled += share;
    } else if (!strcmp(way, "stack")) {
        pthread_t thread;
        pthread_attr_t deep;
        pthread_attr_init(&deep);
        pthread_attr_setstacksize(&deep, share + HUGE);
        if (pthread_create(&thread, &deep, stack, 0)) exit(1);
        pthread_join(thread, 0);
    } else {
        int fd = memfd_create("filler", 0), writes = !strcmp(way, "memfd-write");
        char *zeros = map(STEP, 0);
        for (long done = 0; done < share; done += STEP, *filled += STEP)
            if (writes ? write(fd, zeros, STEP) < 0 : fallocate(fd, 0, done, STEP)) exit(1);
    }
}

int main(int argc, char **argv) {
    int workers = atoi(argv[2]);
    share = (1L << 30) / workers;
    filled = mmap(0, sizeof *filled, PROT_READ | PROT_WRITE, MAP_SHARED, open(argv[3], O_RDWR), 0);
    // Start from rest, and at any point between two looks of the watchdog.
    usleep(20000 + getpid() * 7919L % 20000);
    for (int i = 0; i < workers; i++)
        if (!fork()) {
            grow(argv[1]);
            sleep(5);
            _exit(0);
        }
    while (wait(0) > 0) {}
}
