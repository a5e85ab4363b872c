/* The agent aborts on a panic, but the standard library brings unwind tables whatever rustc is told. */
SECTIONS { /DISCARD/ : { *(.eh_frame) *(.gcc_except_table*) } } INSERT AFTER .text;
