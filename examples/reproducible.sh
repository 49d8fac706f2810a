#!/bin/sh
# reproducible.sh FOLDER: builds and packs a program there, with the same bytes every time.
set -eu
exec "${SBX_SUPERVISE:-sbx-supervise}" run -w "$1" --cwd "$1" --time-start 2000-01-01T12:00:00Z --time-freeze \
    --random-seed 1 --no-randomize-memory --clean-env --env TZ=UTC -e '
    set -e
    echo "int puts(const char *); int main(void) { puts(__DATE__ \" \" __TIME__); }" > stamp.c
    cc -o stamp stamp.c
    tar --mtime="@$(date +%s)" --sort=name -cf - stamp stamp.c | gzip > stamp.tar.gz'
