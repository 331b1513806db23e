; Many copies of a short AVR routine: macros, expressions, symbols and relocations.
.macro routine n
routine_\@:
    ldi r24, lo8(\n * 7 + 1)
    ldi r25, hi8(\n * 7 + 1)
1:  ld r18, Z+
    eor r19, r18
    sbiw r24, 1
    brne 1b
    .if \n % 3
    call routine_0
    .endif
    ret
.endm

.set count, 0
.rept 6000
    routine count
    .set count, count + 1
.endr
