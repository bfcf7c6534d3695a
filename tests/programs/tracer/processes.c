#include "counted.h"
#include <spawn.h>
#include <sys/syscall.h>

static volatile int stop;

static void *allocate_until_stopped(void *unused) {
    while (!stop) churn(20), usleep(20);
    return unused;
}

static void fork_among_threads(void) {
    pthread_t threads[2] = {start(allocate_until_stopped, 0, 0), start(allocate_until_stopped, 0, 0)};
    for (int i = 0; i < 20; i++) {
        void *inherited = make();
        pid_t child = fork();
        if (child == 0) open_counter(), free(inherited), churn(3000), exit(0);
        free(inherited);
        await_success(child);
    }
    stop = 1;
    for (int i = 0; i < 2; i++) pthread_join(threads[i], NULL);
}

__attribute__((noinline)) static void *make_heirloom(size_t size) { return OPAQUE(malloc(size)); }

static void inheritance(void) {
    void *small = make_heirloom(1000), *mapped = make_heirloom(5000000), *gone = make();
    free(gone);
    pid_t child = fork();
    if (child == 0) open_counter(), free(small), churn(1), _exit(0);
    free(mapped), make();
    await_success(child);
}

/* No fork handler runs, yet the child must keep out of its parent's rings. */
static void raw_fork(void) {
    void *inherited = make();
    pid_t child = (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
    if (child == 0) open_counter(), free(inherited), churn(1000), _exit(0);
    churn(500);
    await_success(child);
}

static void short_job(void) { churn(7); }

static void daemonize(void) {
    int done[2];
    void *inherited = make();
    char *program = realpath(arguments[0], NULL);
    CHECK(pipe(done) == 0);
    if (fork() == 0) {
        if (setsid() < 0 || fork() != 0) _exit(0);
        open_counter();
        CHECK(chdir("elsewhere") == 0 && dup2(done[1], 3) == 3);
        closefrom(4);
        free(inherited), churn(40000);
        execl(program, program, "short_job", NULL);
    }
    close(done[1]);
    CHECK(read(done[0], done, 1) == 0 && wait(NULL) > 0);
}

static void spawning(void) {
    char *job[] = {arguments[0], "short_job", NULL};
    for (int fails = 0; fails < 2; fails++) {
        const char *path = fails ? "/no/such/program" : arguments[0];
        churn(10);
        pid_t child = vfork();
        if (child == 0) execv(path, job), _exit(0);
        await_success(child);
        churn(10);
        CHECK(posix_spawn(&child, path, NULL, NULL, job, environ) == (fails ? ENOENT : 0));
        if (!fails) await_success(child);
        child = fork();
        if (child == 0) execv(path, job), _exit(0);
        await_success(child);
    }
    churn(40000);
}

static void replacing_itself(void) {
    churn(5000);
    execl("/no/such/program", "none", NULL);
    churn(5);
    execl("./successor", "successor", "short_job", NULL);
}

static void child_sets_its_user(void) {
    pid_t child = fork();
    if (child == 0) _exit(setuid(getuid()));
    churn(1), await_success(child);
}

static int line_pipe[2];

static void *read_line(void *stream) {
    char *line = NULL;
    size_t size = 0;
    return (void *)getline(&line, &size, stream);
}

static void *flush_all(void *unused) { return usleep(50000), fflush(NULL), unused; }

static void *send_line(void *unused) {
    static char line[1000] = {[999] = '\n'};
    usleep(300000);
    CHECK(write(line_pipe[1], line, sizeof line) == sizeof line);
    return unused;
}

/* fork wants the list of streams, whose holder wants a stream, whose holder is about to realloc. */
static void fork_among_streams(void) {
    CHECK(pipe(line_pipe) == 0);
    start(read_line, (long)fdopen(line_pipe[0], "r"), 0), start(flush_all, 0, 0), start(send_line, 0, 0);
    usleep(150000);
    pid_t child = fork();
    if (child == 0) _exit(0);
    churn(1), await_success(child);
}

static volatile int forks, is_child;

static void fork_now(int unused) {
    pid_t child = fork();
    if (child == 0) is_child = 1;
    else await_success(child), forks++, ualarm(100, 0);
    (void)unused;
}

/* The child returns into whatever the signal interrupted. */
static void fork_in_signal_handler(void) {
    churn(1);
    signal(SIGALRM, fork_now), ualarm(100, 0);
    while (forks < 300 && !is_child) free(OPAQUE(malloc(40)));
    _exit(0);
}

SCENARIOS(SCENARIO(child_sets_its_user), SCENARIO(fork_among_streams), SCENARIO(fork_in_signal_handler),
          SCENARIO(fork_among_threads), SCENARIO(inheritance), SCENARIO(raw_fork), SCENARIO(short_job),
          SCENARIO(daemonize), SCENARIO(spawning), SCENARIO(replacing_itself))
