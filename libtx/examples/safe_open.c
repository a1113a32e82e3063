/* A setuid program that prints a file only if its real user may read it: safe_open FILE
 *
 * Between a plain access and a plain open, that user could swap the file for a link to a secret.
 * In a transaction both calls see the same file. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include <tx.h>

static int open_as_real_user(const char *path)
{
    if (xbegin(TX_NONDURABLE) < 0)
        return -1;
    int fd = access(path, R_OK) < 0 ? -1 : open(path, O_RDONLY);
    int reason = errno;
    if (xend() < 0)
        return -1;
    errno = reason;
    return fd;
}

int main(int argc, char **argv)
{
    if (argc != 2) {
        fputs("usage: safe_open FILE\n", stderr);
        return 2;
    }
    char buffer[4096];
    ssize_t len = -1;
    int fd = open_as_real_user(argv[1]);
    while (fd >= 0 && (len = read(fd, buffer, sizeof buffer)) > 0)
        fwrite(buffer, 1, (size_t)len, stdout);
    if (len < 0 || fflush(stdout) != 0) {
        perror(argv[1]);
        return 1;
    }
    return 0;
}
