/* The last three hooks, for a model that computes nothing on demand and watches no variable. */
INLINE void model_read(const model_state *state, double *value)
{
    (void)state;
    (void)value;
}

INLINE bool model_watches(const model_state *state, uint32_t port, bool is_stepping)
{
    (void)state;
    (void)port;
    (void)is_stepping;
    return false;
}

INLINE void model_note_input(model_state *state, uint32_t port, double value)
{
    (void)state;
    (void)port;
    (void)value;
}
