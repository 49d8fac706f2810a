// opens COUNT PATH [again]: opens and closes PATH, and prints the nanoseconds for each time. With `again`,
// it repeats that for each line on standard input.
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

int main(int argc, char **argv) {
    long count = atol(argv[1]);
    do {
        struct timespec began, ended;
        clock_gettime(CLOCK_MONOTONIC, &began);
        for (long i = 0; i < count; i++)
            if (close(open(argv[2], O_RDONLY))) return 1;
        clock_gettime(CLOCK_MONOTONIC, &ended);
        printf("%f\n", ((ended.tv_sec - began.tv_sec) * 1e9 + ended.tv_nsec - began.tv_nsec) / count);
        fflush(stdout);
    } while (argc > 3 && getchar() == '\n');
}
