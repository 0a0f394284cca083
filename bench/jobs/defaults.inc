; Every job goes through the page cache, as ordinary programs do.
directory=${FOLDER}
ioengine=psync
fallocate=none
group_reporting
numjobs=${JOBS}
size=${BYTES}
