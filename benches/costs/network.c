// network connect PORT COUNT: connects and resets; prints nanoseconds for each connect.
// network sink [PORT]: listens, prints its port, and reads connections to their ends until killed.
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * 1e9 + t.tv_nsec;
}

int main(int argc, char **argv) {
    struct sockaddr_in address = {AF_INET, htons(argc > 2 ? atoi(argv[2]) : 0), {htonl(INADDR_LOOPBACK)}};
    if (!strcmp(argv[1], "connect")) {
        double spent = 0;
        for (int i = 0; i < atoi(argv[3]); i++) {
            int fd = socket(AF_INET, SOCK_STREAM, 0);
            double began = now();
            if (connect(fd, (void *)&address, sizeof address)) return 1;
            spent += now() - began;
            setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger));
            close(fd);
        }
        return printf("%f\n", spent / atoi(argv[3])) < 0;
    }
    static char buffer[1 << 20];
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    socklen_t length = sizeof address;
    if (bind(listener, (void *)&address, length) || listen(listener, 4096)) return 1;
    getsockname(listener, (void *)&address, &length);
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);
    for (int peer; (peer = accept(listener, 0, 0)) >= 0; close(peer))
        while (read(peer, buffer, sizeof buffer) > 0) {}
}
