/* Runs the C export, named "model", on QEMU's board mps2-an386. Halfway it goes through a power cycle.
   The job is loaded into the board's external memory, and the results leave by its serial port. */
#include <stdint.h>

#include "model.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define FPU_ACCESS REGISTER(0xe000ed88)
#define RESET_CONTROL REGISTER(0xe000ed0c)
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004) /* counts down */
#define TIMER_RELOAD REGISTER(0x40000008)
#define SERIAL_DATA REGISTER(0x40004000)
#define SERIAL_STATE REGISTER(0x40004004)
#define SERIAL_CONTROL REGISTER(0x40004008)
#define STACK_TOP ((uint32_t *)0x20400000)
#define SAVED_STATE ((void *)0x21f00000)

enum { STEP, CURRENT, VOLTAGE, TEMPERATURE, POWER, MOTOR_LOAD, SPEED, LABEL, ASLEEP, COLUMNS };
enum { PAINTED_WORDS = 0x10000, PAINT = 0x5a5aa5a5 };

static const struct {
    int64_t count;
    model_soc_real rows[][COLUMNS];
} *const job = (const void *)0x21000000;

static void send(double value)
{
    for (unsigned i = 0; i < sizeof value; i++) {
        while (SERIAL_STATE & 1) {}
        SERIAL_DATA = ((const unsigned char *)&value)[i];
    }
}

static void stop(void)
{
    RESET_CONTROL = 0x05fa0004;
    for (;;) {}
}

static void power_cycle(const model_soc_parameters *parameters)
{
    if (model_soc_save(0, SAVED_STATE, model_soc_saved_size()) || model_soc_init(0, parameters)
        || model_soc_restore(0, SAVED_STATE, model_soc_saved_size()))
        stop();
}

/* Sends the timer's ticks for 1000 instructions; then for each row the SOC, the ticks of the step, the
   discharge power limit and its ticks; and last the bytes of stack that the calls took. */
__attribute__((noinline)) static void replay(void)
{
    const model_soc_parameters parameters = model_soc_defaults();
    model_soc_outputs outputs = {0, 0, 0, 0, 0};
    model_soc_capability capability;
    uint32_t began, ended, *frame;
    volatile uint32_t *deepest;

    __asm__ volatile("ldr %0, [%2]\n.rept 999\nnop\n.endr\nldr %1, [%2]" : "=&r"(began), "=r"(ended) : "r"(&TIMER_VALUE));
    send(began - ended);
    __asm__ volatile("mov %0, sp" : "=r"(frame));
    for (deepest = frame; deepest > frame - PAINTED_WORDS;)
        *--deepest = PAINT;
    model_soc_init(0, &parameters);
    for (int k = 0; k < job->count; k++) {
        const model_soc_real *row = job->rows[k];
        const model_soc_inputs inputs = {row[CURRENT], row[VOLTAGE], row[TEMPERATURE], row[POWER],
                                         row[MOTOR_LOAD], row[SPEED], row[LABEL], row[LABEL] >= 0};
        const int asleep = row[ASLEEP] != 0;

        if (k == job->count / 2)
            power_cycle(&parameters);
#ifdef MODEL_SOC_CELLS
        static model_soc_more_inputs more;
        for (int cell = 0; cell < MODEL_SOC_CELLS; cell++)
            more.cell_voltage[cell] = row[VOLTAGE] / MODEL_SOC_CELLS * (1 + 1e-4f * (cell % 7 - 3));
#define model_soc_step(instance, inputs, ...) model_soc_step_with(instance, inputs, &more, __VA_ARGS__)
#endif
        began = TIMER_VALUE;
        if (asleep)
            model_soc_asleep(0, row[STEP]);
        else
            model_soc_step(0, &inputs, row[STEP], &outputs);
        ended = TIMER_VALUE;
        send(outputs.soc);
        send(began - ended);
        began = TIMER_VALUE;
        model_soc_get_capability(0, &capability);
        ended = TIMER_VALUE;
        send(capability.discharge_power_limit);
        send(began - ended);
    }
    while (*deepest == PAINT)
        deepest++;
    send(4 * (frame - deepest));
}

void reset(void)
{
    FPU_ACCESS = 0xfu << 20;
    __asm__ volatile("dsb\nisb" : : : "memory");
    TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
    TIMER_CONTROL = SERIAL_CONTROL = 1;
    replay();
    stop();
}

/* The stack, the reset, and then the faults. QEMU's loader has cleared the static memory. */
__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {STACK_TOP, {reset, stop, stop}};
