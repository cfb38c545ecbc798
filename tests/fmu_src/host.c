/* An FMI 2.0 host, or with -DFMI3 an FMI 3.0 one, with no Python in it, for Linux and Windows. It reads a job and its rows from
   standard input, and writes doubles to standard output. Any failure is exit code 3.
   On Windows it uses kernel32 alone, as building a C runtime for it would take minutes. */
#define _POSIX_C_SOURCE 200809L
#include <stdint.h>

#include "fmi2FunctionTypes.h"

#ifdef _WIN32
void *LoadLibraryA(const char *), *GetProcAddress(void *, const char *), *GetStdHandle(int), *GetProcessHeap(void);
void *HeapAlloc(void *, unsigned, size_t), ExitProcess(unsigned);
void *CreateThread(void *, size_t, void *(*)(void *), void *, unsigned, void *);
int HeapFree(void *, unsigned, void *), WaitForSingleObject(void *, unsigned);
int ReadFile(void *, void *, unsigned, unsigned *, void *), WriteFile(void *, const void *, unsigned, unsigned *, void *);
int QueryPerformanceCounter(int64_t *), QueryPerformanceFrequency(int64_t *);
typedef void *thread;
#define main start /* the entry point itself, with no C runtime before it */
#define load(path) LoadLibraryA(path)
#define find GetProcAddress
#define leave ExitProcess
#define calloc(count, size) HeapAlloc(GetProcessHeap(), 8, (count) * (size))
#define free(block) HeapFree(GetProcessHeap(), 0, block)
#define spawn(handle, work, argument) (*(handle) = CreateThread(0, 0, work, argument, 0, 0))
#define join(handle) WaitForSingleObject(handle, ~0u)
static long take(void *to, size_t size) { unsigned n = 0; ReadFile(GetStdHandle(-10), to, size, &n, 0); return n; }
static long give(const void *from, size_t size) { unsigned n = 0; WriteFile(GetStdHandle(-11), from, size, &n, 0); return n; }
static double seconds(void) { int64_t t, f; QueryPerformanceCounter(&t); QueryPerformanceFrequency(&f); return (double)t / f; }
static double peak_kb(void) { return 0; }
#else
#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>
typedef pthread_t thread;
#ifdef DLL_BASE
/* Stands in for the loader of 32-bit Windows. The file is a DLL without imports, laid out as in memory. */
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
static void *load(const char *path)
{
    const int file = open(path, O_RDONLY), access = PROT_READ | PROT_WRITE | PROT_EXEC;
    return mmap((void *)DLL_BASE, lseek(file, 0, SEEK_END), access, MAP_PRIVATE | MAP_FIXED, file, 0);
}
static void *find(char *image, const char *name)
{
    enum { header_at = 0x3c, exports_at = 0x78, name_count = 6, functions, names, ordinals };
    const uint32_t *exports = (void *)(image + *(uint32_t *)(image + *(uint32_t *)(image + header_at) + exports_at));
    for (uint32_t i = 0; i < exports[name_count]; i++)
        if (!strcmp(name, image + ((uint32_t *)(image + exports[names]))[i]))
            return image + ((uint32_t *)(image + exports[functions]))[((uint16_t *)(image + exports[ordinals]))[i]];
    return 0;
}
#else
#define load(path) dlopen(path, RTLD_NOW)
#define find dlsym
#endif
#define leave _exit /* A Python FMU aborts in exit(). */
#define spawn(handle, work, argument) pthread_create(handle, 0, work, argument)
#define join(handle) pthread_join(handle, 0)
#define take(to, size) read(0, to, size)
#define give(from, size) write(1, from, size)
static double seconds(void) { struct timespec t; clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &t); return t.tv_sec + 1e-9 * t.tv_nsec; }
static double peak_kb(void) { struct rusage usage; getrusage(RUSAGE_SELF, &usage); return usage.ru_maxrss; }
#endif

enum { REPLAY, THREADS, ENDURE, MISUSE, TIME, TRAPS, STATUS };
enum { INSTANCES = 100, WORKERS = 8 };
typedef struct { double step_s, inputs[3]; } row;

static struct { char library[1024], guid[64], resources[1024]; int64_t task, rows, repeats; fmi2ValueReference soc, status; } job;
static row *rows;
static long allocated, freed;
static const fmi2ValueReference input_ports[] = {0, 1, 2};

#define FUNCTIONS(X) X(Instantiate) X(FreeInstance) X(SetupExperiment) X(EnterInitializationMode) \
    X(ExitInitializationMode) X(Terminate) X(Reset) X(SetReal) X(GetReal) X(SetInteger) X(GetInteger) X(SetBoolean) \
    X(GetString) X(DoStep) X(GetFMUstate) X(SetFMUstate) X(FreeFMUstate) X(SerializedFMUstateSize) \
    X(SerializeFMUstate) X(DeSerializeFMUstate)
#define DECLARE(name) static fmi2##name##TYPE *name;

static void require(int condition) { if (!condition) leave(3); }
#ifdef FMI3
#include "host_fmi3.h"
#else
FUNCTIONS(DECLARE)
#define FIND(name) require((name = (fmi2##name##TYPE *)find(library, "fmi2" #name)) != 0);
#endif

static void *allocate(size_t count, size_t size) { __atomic_add_fetch(&allocated, 1, __ATOMIC_RELAXED); return calloc(count, size); }
static void release(void *block) { __atomic_add_fetch(&freed, 1, __ATOMIC_RELAXED); free(block); }

static void logger(fmi2ComponentEnvironment environment, fmi2String name, fmi2Status status, fmi2String category,
                   fmi2String format, ...)
{
    (void)status, (void)category;
    require(environment == &job && name[0] == '%' && format[0] == '%' && format[1] == 's' && !format[2]);
}

static void read_all(void *to, size_t size)
{
    for (long got; size; size -= got, to = (char *)to + got)
        require((got = take(to, size)) > 0);
}

static void say(const double *values, size_t count)
{
    const char *from = (const char *)values;
    for (long size = count * sizeof *values, sent; size; size -= sent, from += sent)
        require((sent = give(from, size)) > 0);
}

static fmi2Component instantiate(void)
{
    static const fmi2CallbackFunctions callbacks = {logger, allocate, release, 0, &job};
    fmi2Component c = Instantiate("%n #1", fmi2CoSimulation, job.guid, job.resources, &callbacks, 0, 0);
    require(c != 0);
    return c;
}

static fmi2Component started(const row *first)
{
    fmi2Component c = instantiate();
    require(!SetupExperiment(c, 0, 0, 0, 0, 0) && !EnterInitializationMode(c));
    require(!SetReal(c, input_ports, 3, first->inputs) && !ExitInitializationMode(c));
    return c;
}

static double step(fmi2Component c, const row *now)
{
    double soc = 0;
    require(!SetReal(c, input_ports, 3, now->inputs) && !DoStep(c, 0, now->step_s, 1) && !GetReal(c, &job.soc, 1, &soc));
    return soc;
}

static void replay(void)
{
    double *soc = calloc(job.rows, sizeof *soc);
    fmi2Component c = started(rows);
    for (long k = 0; k < job.rows; k++) {
        int status = 0;
        soc[k] = step(c, &rows[k]);
        require(!GetInteger(c, &job.status, 1, &status));
        if (job.task == STATUS)
            soc[k] = status;
    }
    require(!Terminate(c));
    FreeInstance(c);
    say(soc, job.rows);
}

/* Instance i runs from row i; its result is the sum of its estimates. */
static double together[INSTANCES], alone[INSTANCES];

static void *interleave(void *first)
{
    fmi2Component c[INSTANCES];
    const long lowest = (double *)first - together;
    for (long i = lowest; i < INSTANCES; i += WORKERS)
        c[i] = started(&rows[i]);
    for (long k = 1; k < job.rows - INSTANCES; k++)
        for (long i = lowest; i < INSTANCES; i += WORKERS)
            together[i] += step(c[i], &rows[i + k]);
    for (long i = lowest; i < INSTANCES; i += WORKERS)
        FreeInstance(c[i]);
    return 0;
}

static void threads(void)
{
    thread workers[WORKERS];
    for (int w = 0; w < WORKERS; w++)
        spawn(&workers[w], interleave, &together[w]);
    for (int w = 0; w < WORKERS; w++)
        join(workers[w]);
    for (long i = 0; i < INSTANCES; i++) {
        fmi2Component c = started(&rows[i]);
        for (long k = 1; k < job.rows - INSTANCES; k++)
            alone[i] += step(c, &rows[i + k]);
        FreeInstance(c);
    }
    say(together, INSTANCES);
    say(alone, INSTANCES);
}

/* Steps of 0.1 s as differences of a rounded clock. The estimate may move only at every tenth. */
static void endure(void)
{
    fmi2Component c = started(rows);
    double result[4], before = step(c, rows), on_time = 0, off_time = 0;
    const double blocks = allocated, peak = peak_kb();
    for (long k = 0; k < job.repeats; k++) {
        row now = rows[k / 10 % job.rows];
        double soc;
        now.step_s = (k + 1) * 0.1 - k * 0.1;
        soc = step(c, &now);
        *(k % 10 == 9 ? &on_time : &off_time) += soc != before;
        before = soc;
    }
    result[0] = on_time, result[1] = off_time, result[2] = allocated - blocks, result[3] = peak_kb() - peak;
    FreeInstance(c);
    say(result, 4);
}

static unsigned pick(unsigned count)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (state >> 33) % count;
}

/* Random calls, legal or not, with awkward values. */
static void misuse(void)
{
    const double awkward[] = {0, 1, 0.3, -1, 3.7, 4.1, 25, 1e-320, 2e3, 1e8, 1e308, -1e308, __builtin_inf(), __builtin_nan("")};
    fmi2Component c = instantiate();
    fmi2FMUstate saved = 0, copy = 0;
    double counts[2] = {0, 0};
    for (long k = 0; k < job.repeats; k++) {
        const fmi2ValueReference port = pick(2) ? pick(3) : pick(30) ? pick(33) : ~0u;
        double value = awkward[pick(sizeof awkward / sizeof *awkward)];
        int whole = pick(5) - 1;
        fmi2Component target = pick(50) ? c : 0;
        fmi2Status status;
        fmi2String text;
        size_t size;
        switch (pick(24)) {
        case 0: status = EnterInitializationMode(target); break;
        case 1: status = ExitInitializationMode(target); break;
        case 2: status = pick(20) ? SetupExperiment(target, 1, value, value, 1, value) : Terminate(target); break;
        case 3: status = pick(8) ? GetString(target, &port, pick(2), &text) : Reset(target); break;
        case 4: status = SetInteger(target, &port, 1, &whole); break;
        case 5: status = SetBoolean(target, &port, 1, &whole); break;
        case 6: status = GetInteger(target, pick(9) ? &port : 0, 1, &whole); break;
        case 7: status = GetFMUstate(target, &saved); break;
        case 8: status = pick(4) ? SetFMUstate(target, saved) : FreeFMUstate(target, &saved); break;
        case 9:
            if (!(status = SerializedFMUstateSize(target, saved, &size))) {
                char *bytes = calloc(size -= pick(2) * pick(size), 1);
                SerializeFMUstate(c, saved, bytes, size);
                bytes[pick(size)] ^= pick(2);
                if (!(status = DeSerializeFMUstate(c, bytes, size, &copy)))
                    require(!SetFMUstate(c, copy) && !FreeFMUstate(c, &copy));
                free(bytes);
            }
            break;
        case 10: case 11: case 12: status = SetReal(target, &port, 1, &value); break;
        case 13: case 14: case 15: case 16: status = SetReal(target, input_ports, 3, rows[pick(job.rows)].inputs); break;
        default: status = DoStep(target, value, pick(20) ? 1 : value, 0);
        }
        require(status == fmi2OK || status == fmi2Error);
        counts[status != fmi2OK]++;
        if (!GetReal(c, &job.soc, 1, &value))
            require(value >= 0 && value <= 1);
    }
    FreeFMUstate(c, &saved);
    FreeInstance(c);
    say(counts, 2);
}

/* The mean and the worst time of a step, with its set and get. Each pass has a new instance, so a row
   always does the same work, and its least time over the passes is free of interruptions. */
static void time_steps(void)
{
    double result[2] = {1e9, 0}, reading = 1e9, *least = calloc(job.rows, sizeof *least);
    for (long pass = 0; pass < job.repeats; pass++) {
        fmi2Component c = started(rows);
        double taken = seconds();
        for (long k = 1; k < job.rows; k++)
            step(c, &rows[k]);
        taken = (seconds() - taken) / (job.rows - 1);
        result[0] = taken < result[0] ? taken : result[0];
        FreeInstance(c);
        c = started(rows);
        for (long k = 1; k < job.rows; k++) {
            const double before = seconds(), began = seconds();
            step(c, &rows[k]);
            taken = seconds() - began;
            least[k] = !pass || taken < least[k] ? taken : least[k];
            reading = began - before < reading ? began - before : reading; /* what the clock itself costs */
        }
        FreeInstance(c);
    }
    for (long k = 1; k < job.rows; k++)
        result[1] = least[k] - reading > result[1] ? least[k] - reading : result[1];
    say(result, 2);
}

/* A replay in a host that traps every exception, rounds upwards and flushes small numbers to zero. */
static void traps(void)
{
#ifdef __x86_64__
    const uint32_t strict = 0xc040, usual = 0x1f80;
    const uint16_t strict_x87 = 0x0b40;
    const fmi2ValueReference capacity_port = 16, power_limit_port = 23;
    const double capacity = 3;
    double *soc = calloc(job.rows, sizeof *soc), power;
    uint32_t after;
    uint16_t after_x87, flags_x87;
    fmi2Component c;

    __asm__ volatile("ldmxcsr %0; fnclex; fldcw %1" : : "m"(strict), "m"(strict_x87) : "memory");
    c = started(rows);
    for (long k = 0; k < job.rows; k++) {
        soc[k] = step(c, &rows[k]);
        require(!SetReal(c, &capacity_port, 1, &capacity));
        GetReal(c, &power_limit_port, 1, &power);
    }
    FreeInstance(c);
    __asm__ volatile("stmxcsr %0; fnstcw %1; fnstsw %2; ldmxcsr %3; fninit"
                     : "=m"(after), "=m"(after_x87), "=m"(flags_x87) : "m"(usual) : "memory");
    require(after == strict && after_x87 == strict_x87 && !(flags_x87 & 0x3f));
    say(soc, job.rows);
#endif
}

int main(void)
{
    void (*const tasks[])(void) = {replay, threads, endure, misuse, time_steps, traps, replay};
    void *library;

    read_all(&job, sizeof job);
    read_all(rows = calloc(job.rows, sizeof *rows), job.rows * sizeof *rows);
    require((library = load(job.library)) != 0);
    FUNCTIONS(FIND)
    tasks[job.task]();
    require(allocated == freed);
    leave(0);
    return 0;
}
