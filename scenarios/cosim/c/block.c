/* The calls of a block of steps, in the order of stepper.py: set the inputs, step, get the outputs. */
#include <stddef.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

typedef void (*Function)(void);
typedef int (*Transfer2)(void *, const unsigned *, size_t, void *);
typedef int (*Transfer3)(void *, const unsigned *, size_t, void *, size_t);
typedef int (*Step2)(void *, double, double, int);
typedef int (*Step3)(void *, double, double, _Bool, void *, void *, void *, void *);

/* One call of a row. A transfer has references. Without them it is the step, or with no function either,
 * the look at whether an FMI 3 FMU stopped short of the step's end. */
typedef struct {
    Function function;
    const unsigned *references;
    size_t count;
    char *values;
    size_t size; /* The number of values, which an array of FMI 3 makes larger than count. */
    size_t row_bytes;
} Call;

/* Where fmi3DoStep writes its results. */
enum { EVENT_NEEDED, TERMINATE, EARLY_RETURN, LAST_TIME };

/* Makes the calls from *index up to stop, and returns the first status that is not 0, with *index at that call.
 * Another thread watches *index, to tell a hang from a long block. results is NULL for FMI 2. */
EXPORT int make_calls(const Call *calls, size_t calls_a_row, void *instance, const double *clock,
                      void *const *results, volatile size_t *index, size_t stop)
{
    size_t row = *index / calls_a_row, place = *index % calls_a_row;
    for (; *index < stop; ++*index) {
        const Call *call = &calls[place];
        const double *times = &clock[2 * row];
        int status;
        if (call->references) {
            void *values = call->values + row * call->row_bytes;
            status = results ? ((Transfer3)call->function)(instance, call->references, call->count, values, call->size)
                             : ((Transfer2)call->function)(instance, call->references, call->count, values);
        } else if (!results) {
            status = ((Step2)call->function)(instance, times[0], times[1], 1);
        } else if (call->function) {
            status = ((Step3)call->function)(instance, times[0], times[1], 1, results[EVENT_NEEDED], results[TERMINATE],
                                             results[EARLY_RETURN], results[LAST_TIME]);
        } else {
            status = *(const unsigned char *)results[TERMINATE] || *(const unsigned char *)results[EARLY_RETURN];
        }
        if (status) {
            return status;
        }
        if (++place == calls_a_row) {
            place = 0;
            ++row;
        }
    }
    return 0;
}
