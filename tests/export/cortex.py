"""Cross-compile an export for a Cortex-M4F, and run it in unicorn."""

import struct
import subprocess

import numpy as np
import unicorn
from unicorn import arm_const as arm

FLAGS = ["-std=c99", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
RAM, STOP = 0x20000000, 0x100


class Cortex:
    """Linking without any library shows that the code calls none."""

    def __init__(self, folder, optimise="-O2"):
        def tool(name, *words):
            return subprocess.check_output([f"arm-none-eabi-{name}", *words], cwd=folder, text=True)

        link = ["-nostdlib", "-Wl,-Ttext=0x1000,-e,0"]
        tool("gcc", *FLAGS, optimise, *link, "lcmpc.c", "-o", "m4.elf")
        tool("objcopy", "-O", "binary", "-j", ".text", "-j", ".rodata", "m4.elf", "m4.bin")
        tool("gcc", *FLAGS, optimise, "-c", "lcmpc.c", "-o", "m4.o")
        self.ram = sum(map(int, tool("size", "m4.o").splitlines()[1].split()[1:3]))
        self.flash = (folder / "m4.bin").stat().st_size
        self.symbols = {row.split()[-1]: row[:8] for row in tool("nm", "m4.elf").splitlines()}
        self.cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        self.cpu.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
        self.cpu.mem_map(0, 1 << 24)
        self.cpu.mem_map(RAM, 1 << 16)
        self.cpu.mem_write(0x1000, (folder / "m4.bin").read_bytes())
        self.cpu.hook_add(unicorn.UC_HOOK_CODE, self._count)

    def _count(self, *_):
        self.instructions += 1

    def call(self, name, values, phase):
        """The mode, the status and the instructions executed."""
        return self._run(name, values, RAM, int(phase), RAM + 256, 0)

    def init(self):
        """Ready a regulator's state, which lies at RAM + 512."""
        self._run("lcmpc_init", [], RAM + 512, 0, 0, 0)

    def control(self, name, values, applied):
        """The same as `call`, for a control step."""
        return self._run(name, values, RAM + 512, RAM, int(applied), RAM + 256)

    def _run(self, name, values, *arguments):
        self.cpu.mem_write(RAM, np.asarray(values).tobytes() + b"\0")
        self.cpu.mem_write(RAM + 256, b"\xff")
        registers = {f"R{k}": value for k, value in enumerate(arguments)}
        registers |= {"SP": RAM + 60000, "LR": STOP | 1}
        for register, value in registers.items():
            self.cpu.reg_write(getattr(arm, f"UC_ARM_REG_{register}"), value)
        self.instructions = 0
        self.cpu.emu_start(int(self.symbols[name], 16) | 1, STOP)
        (mode,) = struct.unpack("b", self.cpu.mem_read(RAM + 256, 1))
        return mode, self.cpu.reg_read(arm.UC_ARM_REG_R0), self.instructions
