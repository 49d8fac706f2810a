// Does what an OCI runtime does for linux.seccomp.listenerPath, and then runs the script in argv[2].
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>

int main(int argc, char **argv) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mkdir, 2, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_uname, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_USER_NOTIF),
    };
    struct sock_fprog filter = {sizeof code / sizeof *code, code};
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    int listener = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER, &filter);

    struct sockaddr_un address = {AF_UNIX};
    strncpy(address.sun_path, argv[1], sizeof address.sun_path - 1);
    int agent = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (listener < 0 || connect(agent, (void *)&address, sizeof address)) return 100;

    // The state may come in parts, of which the first has the descriptors.
    char first[] = "{\"ociVersion\": \"1.0.2\", \"fds\": [\"seccompFd\"], ";
    union { struct cmsghdr header; char space[CMSG_SPACE(sizeof(int))]; } rights = {
        {CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS}};
    memcpy(CMSG_DATA(&rights.header), &listener, sizeof listener);
    struct iovec part = {first, strlen(first)};
    struct msghdr message = {.msg_iov = &part, .msg_iovlen = 1, .msg_control = &rights, .msg_controllen = sizeof rights};
    if (sendmsg(agent, &message, 0) < 0) return 101;
    dprintf(agent, "\"pid\": %d, \"state\": {\"id\": \"box\"}}", getpid());
    close(listener);
    execl("/bin/sh", "sh", "-c", argv[2], NULL);
    return 102;
}
