/* A library whose code has the same layout whatever FRAME_BYTES is. */
void call_back(void (*function)(const char *), const char *label) {
    volatile char frame[FRAME_BYTES];
    frame[0] = 0;
    function(label);
    (void)frame[0];
}
