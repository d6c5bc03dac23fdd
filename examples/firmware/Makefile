# An exported filter on a Cortex-M4F with no operating system. `make run` builds it and runs it
# under QEMU. On Debian that needs gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
PYTHON ?= python3
BUILD ?= build
CPU := -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16
FLAGS := -std=c99 -O2 -Wall -Wextra -Wdouble-promotion -Werror -ffunction-sections -fdata-sections
LINK := -nostartfiles --specs=nano.specs -T mps2-an386.ld -Wl,--gc-sections

$(BUILD)/firmware.elf: startup.c board.c main.c $(BUILD)/pendulum.c board.h mps2-an386.ld
	arm-none-eabi-gcc $(CPU) $(FLAGS) $(LINK) -I$(BUILD) $(filter %.c,$^) -lm -o $@

$(BUILD)/pendulum.c: export_filter.py
	$(PYTHON) $< $(BUILD)

.PHONY: run
run: $(BUILD)/firmware.elf
	qemu-system-arm -M mps2-an386 -icount shift=0 -semihosting -display none -monitor none \
	    -serial none -kernel $<
