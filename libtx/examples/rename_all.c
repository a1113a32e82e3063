/* Renames several files, all or none: rename_all OLD NEW [OLD NEW]... */
#include <errno.h>
#include <stdio.h>

#include <tx.h>

int main(int argc, char **argv)
{
    /* xabort(1) comes back here, and then xbegin fails with ECANCELED. */
    if (xbegin(0) < 0) {
        int status = errno == ECANCELED ? 1 : 2;
        perror("rename_all");
        return status;
    }
    for (int i = 1; i < argc; i += 2) {
        if (i + 1 == argc || rename(argv[i], argv[i + 1]) < 0)
            xabort(1);
    }
    if (xend() < 0) {
        perror("rename_all");
        return 2;
    }
    return 0;
}
