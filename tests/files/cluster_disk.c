/* For LD_PRELOAD: files under the folder $DISK act as on NFS version 3 with no lock daemon. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/vfs.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static int path_is_on_disk(const char *name) {
    char path[4096];
    const char *disk = getenv("DISK");
    int before = errno, found = disk && realpath(name, path) && !strncmp(path, disk, strlen(disk));
    errno = before;
    return found;
}

static int is_on_disk(int file) {
    char name[64];
    snprintf(name, sizeof name, "/proc/self/fd/%d", file);
    return path_is_on_disk(name);
}

static int refuse(void) {
    errno = ENOLCK;
    return -1;
}

int flock(int file, int operation) { return is_on_disk(file) ? refuse() : REAL(flock)(file, operation); }

int fcntl(int file, int command, ...) {
    va_list rest;
    va_start(rest, command);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    int locks = command == F_SETLK || command == F_SETLKW || command == F_OFD_SETLK || command == F_OFD_SETLKW;
    return locks && is_on_disk(file) ? refuse() : REAL(fcntl)(file, command, argument);
}
int fcntl64(int, int, ...) __attribute__((alias("fcntl")));

/* MPI libraries choose their way of writing by this. */
int statfs(const char *path, struct statfs *facts) {
    int result = REAL(statfs)(path, facts);
    if (!result && path_is_on_disk(path)) facts->f_type = 0x6969;
    return result;
}

/* glibc would now write a byte to each page. */
int posix_fallocate(int file, off_t start, off_t length) {
    if (is_on_disk(file)) fputs("one rank touches the whole file\n", stderr);
    return REAL(posix_fallocate)(file, start, length);
}
int posix_fallocate64(int file, off64_t start, off64_t length) { return posix_fallocate(file, start, length); }
