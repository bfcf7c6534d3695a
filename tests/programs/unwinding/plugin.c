/* A library whose code has the same layout whatever FRAME_BYTES is. */
#ifndef FRAME_BYTES
#define FRAME_BYTES 16
#endif

void call_back(void (*function)(const char *), const char *label) {
    volatile char frame[FRAME_BYTES];
    frame[0] = 0;
    function(label);
    (void)frame[0];
}
