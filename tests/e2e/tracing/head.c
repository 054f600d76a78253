/* What comes before each small C program of the tracing tests. */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <locale.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#define must(condition) \
    if (!(condition)) fprintf(stderr, "not true: %s (%s)\n", #condition, strerror(errno)), _exit(1)

static void *read_many(void *prefix) {
    char name[64];
    for (int index = 0; index < 3000; index++) {
        sprintf(name, "%s%d", (char *)prefix, index);
        must(open(name, O_RDONLY) < 0 && errno == ENOENT);
    }
    return 0;
}

static volatile int signals_taken;

static void read_in_handler(int signal) {
    int saved = errno;
    close(open("in-handler", O_RDONLY));
    signals_taken++;
    errno = saved;
}

/* Makes a system call fail from now on, as the policy of a container does. */
static void forbid(int number) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog program = {4, code};
    must(!prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) && !prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
}

