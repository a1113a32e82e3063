//! The programs that installers run. Each case starts in an empty folder of its own, under `bash -e`.

pub struct Case {
    pub name: &'static str,
    /// It needs no more than the small Debian image.
    pub is_basic: bool,
    pub work: &'static str,
    /// It succeeds only once the work is done.
    pub check: &'static str,
}

/// What the cases need beyond the small image.
pub const PACKAGES: &str = "acl,age,attr,gcc,git,libc6-dev,libltdl-dev,libtool,make,musl-tools,perl,\
    python3-venv,python3-wheel-whl,rsync,sqlite3";

// The copies get one time, so that `make` does not run autoconf again.
macro_rules! configure_libltdl {
    () => {
        "mkdir libltdl; cp -rL /usr/share/libtool/* libltdl; mv libltdl/build-aux .; mkdir m4
        cp /usr/share/aclocal/l[it]*.m4 m4; find . -exec touch -r . {} +; cd libltdl
        ./configure --enable-ltdl-install --prefix=/opt/ltdl"
    };
}

/// Sets up a real autoconf project in `libltdl`, and goes there.
pub const CONFIGURE_LIBLTDL: &str = configure_libltdl!();

pub const CASES: &[Case] = &[
    Case {
        name: "apt-get",
        is_basic: false,
        // `jq` needs two libraries, and `ed` has a manual that triggers `install-info`.
        work: "use_repository; apt-get install --yes install-info jq ed",
        check: "test $(echo [1,2] | jq add) = 3; grep -q '(ed)' /usr/share/info/dir
            grep -q 'trigproc libc-bin' /var/log/dpkg.log; test -z \"$(dpkg --audit; dpkg --verify jq ed)\"",
    },
    Case {
        name: "autoconf",
        is_basic: false,
        work: concat!(configure_libltdl!(), "; make -j2; make install"),
        check: "test -f /opt/ltdl/include/ltdl.h; nm -D /opt/ltdl/lib/libltdl.so | grep -q 'T lt_dlopen$'",
    },
    Case {
        name: "pip",
        is_basic: false,
        work: "python3 -m venv env; env/bin/pip install --no-index /usr/share/python-wheels/wheel-*.whl",
        check: "env/bin/wheel version; ls env/lib/*/site-packages/wheel/__pycache__/*.pyc",
    },
    Case {
        name: "git",
        is_basic: false,
        work: "commit() { git add .; git -c user.name=A -c user.email=a@example.org commit -qm $1; }
            cp -r /etc/pam.d origin; (cd origin; git init -q; commit first)
            git clone -q file://$PWD/origin clone; cd clone; cp /bin/ls .; commit second; git gc -q",
        check: "cd clone; git fsck --strict; test $(git rev-list --count HEAD) = 2
            git count-objects -v | grep -qx 'count: 0'; git show HEAD:ls | cmp - /bin/ls",
    },
    Case {
        name: "sqlite",
        is_basic: false,
        // Two writers meet through the locks and the shared index of the log.
        work: "test $(sqlite3 db 'pragma journal_mode=wal; create table t(n)') = wal
            add() { seq -f 'insert into t values(%g);' $1 $2 | sqlite3 -bail -cmd '.timeout 60000' db; }
            add 1 100 & add 101 200; wait $!",
        check: "test -f db; ask() { test $(sqlite3 db \"$1\") = $2; }
            ask 'pragma journal_mode' wal; ask 'pragma integrity_check' ok; ask 'select sum(n) from t' 20100",
    },
    Case {
        name: "useradd",
        is_basic: true,
        work: "useradd -m alice; su - alice -c 'id -un >name; ! touch /etc/passwd'",
        check: "test $(stat -c %U /home/alice/name) = alice; grep -qx alice /home/alice/name",
    },
    Case {
        name: "rsync",
        is_basic: false,
        work: "cp -a /etc/pam.d first; cd first; ln su hard; ln -s su soft; mkfifo fifo; mknod null c 1 3
            chown 7:8 su; chmod 6750 su; setfacl -m u:nobody:r other; setfacl -dm g:mail:rwx .
            setfattr -n user.note -v text login; cd ..; mkdir second
            tar -C first --acls --xattrs -cz . | tar -C second --acls --xattrs -xpz; rsync -aHAX second/ third",
        check: "show() { cd $1; stat -c '%N %A %u:%g %h %t:%T %Y' *; getfacl . *; getfattr -d login; cat su; }
            test \"$(show first)\" = \"$(show third)\"; getfacl third/other | grep -q user:nobody:r--",
    },
    Case {
        name: "perl",
        is_basic: true,
        work: r#"perl -MFcntl=:flock -MFile::Temp=tempfile -e '
            my ($file, $name) = tempfile(DIR => ".");
            for my $n (1..3) { next if fork; open my $own, ">>", $name; flock $own, LOCK_EX; print $own $n; exit }
            1 while wait > 0; rename $name, "digits" or die'"#,
        check: "test $(fold -w1 digits | sort | tr -d '\\n') = 123",
    },
    Case {
        name: "go",
        is_basic: false,
        work: "age-keygen -o key; age --encrypt --identity key -o secret /usr/bin/perl",
        check: "age --decrypt --identity key secret | cmp - /usr/bin/perl",
    },
    Case {
        name: "musl",
        is_basic: false,
        work: r#"musl-gcc -static -x c -o program - <<<'
            #include <pthread.h>
            #include <stdio.h>
            #include <stdlib.h>
            void *note(void *file) { fputs("from a thread", file); return 0; }
            int main(void) {
                pthread_t thread;
                FILE *file = fopen("draft", "w");
                return !file || pthread_create(&thread, 0, note, file) || pthread_join(thread, 0)
                    || fclose(file) || system("mv draft note");
            }'
            ./program"#,
        check: "grep -qx 'from a thread' note; readelf -d program | grep -q 'no dynamic section'",
    },
];
