/* Makes the calls that its arguments name, four words each, and prints 1 or 0 for each as it succeeds or not.
   The words: the call, how to make it, and two paths. How is `c` from the current directory, `d` from the
   held directory, and in capitals by a raw system call. */
#define _GNU_SOURCE
#include <ctype.h>
#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define CALL(name, ...) (is_raw ? syscall(SYS_##name, __VA_ARGS__) : name(__VA_ARGS__))
#define IS(name) !strcmp(call, name)

static int held;

static int finish(int file, int writes) {
    return file < 0 || (writes && write(file, "written", 7) != 7) || close(file) ? -1 : 0;
}

static long make(const char *call, int is_raw, int at, const char *path, const char *other) {
    struct statx status;
    char buffer[4096];
    if (IS("read")) return finish(CALL(openat, at, path, O_RDONLY), 0);
    if (IS("create")) return finish(CALL(openat, at, path, O_WRONLY | O_CREAT | O_TRUNC, 0666), 1);
    if (IS("append")) return finish(CALL(openat, at, path, O_WRONLY | O_CREAT | O_APPEND, 0666), 1);
    if (IS("exclusive")) return finish(CALL(openat, at, path, O_WRONLY | O_CREAT | O_EXCL, 0666), 1);
    if (IS("stat")) return CALL(statx, at, path, 0, STATX_TYPE, &status);
    if (IS("lstat")) return CALL(statx, at, path, AT_SYMLINK_NOFOLLOW, STATX_TYPE, &status);
    if (IS("access")) return CALL(faccessat, at, path, F_OK, 0);
    if (IS("readlink")) return CALL(readlinkat, at, path, buffer, sizeof buffer);
    if (IS("chmod")) return CALL(fchmodat, at, path, 0755, 0);
    if (IS("mkdir")) return CALL(mkdirat, at, path, 0777);
    if (IS("unlink")) return CALL(unlinkat, at, path, 0);
    if (IS("rmdir")) return CALL(unlinkat, at, path, AT_REMOVEDIR);
    if (IS("symlink")) return CALL(symlinkat, other, at, path);
    if (IS("rename")) return CALL(renameat, at, path, at, other);
    if (IS("chdir") && at == AT_FDCWD) return CALL(chdir, path);
    int directory = CALL(openat, at, path, O_RDONLY | O_DIRECTORY);
    if (directory < 0) return -1;
    if (IS("chdir")) return fchdir(directory);
    if (IS("list")) return CALL(getdents64, directory, buffer, sizeof buffer);
    return held = directory;
}

int main(int count, char **words) {
    held = open(".", O_RDONLY);
    for (char **word = words + 1; word + 3 < words + count; word += 4) {
        char how = word[1][0];
        putchar('0' + (make(word[0], isupper(how), tolower(how) == 'd' ? held : AT_FDCWD, word[2], word[3]) >= 0));
    }
}
