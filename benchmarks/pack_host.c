/* Steps an FMI 2 instance through rows of inputs, and reads one output after each. For pack.py. */
#include <stddef.h>

typedef int set_function(void *, const unsigned *, size_t, const double *);
typedef int step_function(void *, double, double, int);
typedef int get_function(void *, const unsigned *, size_t, double *);

int run(void *instance, set_function *set, step_function *step, get_function *get, const unsigned *inputs, int width,
        unsigned output, const double *rows, int count)
{
    int status = 0;

    for (int k = 0; k < count; k++) {
        double value;

        status |= set(instance, inputs, (size_t)width, rows + k * width);
        status |= step(instance, k, 1, 1);
        status |= get(instance, &output, 1, &value);
    }
    return status;
}
