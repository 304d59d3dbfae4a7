package integration

import (
	"errors"
	"fmt"
	"os/exec"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/test/lab"
)

// fileWrites are the system calls by which a Go program with bbolt changes
// files, apart from an openat that creates one.
var fileWrites = map[uint64]string{
	unix.SYS_PWRITE64: "pwrite", unix.SYS_FTRUNCATE: "ftruncate", unix.SYS_FSYNC: "fsync", unix.SYS_FDATASYNC: "fdatasync",
	unix.SYS_RENAMEAT: "rename", unix.SYS_RENAMEAT2: "rename", unix.SYS_LINKAT: "link", unix.SYS_UNLINKAT: "unlink",
	unix.SYS_MKDIRAT: "mkdir", unix.SYS_FCHOWNAT: "chown", unix.SYS_FCHMODAT: "chmod",
}

// killAtFileWrite runs a command under ptrace, and sends it SIGKILL just before
// the change to a file at which stop holds. It returns the changes up to that
// one. The caller's goroutine must be locked to its thread.
func killAtFileWrite(cmd *exec.Cmd, stop func(calls []string) bool) (calls []string, err error) {
	// A group of its own lets us wait for its threads and for no other child.
	cmd.SysProcAttr = &syscall.SysProcAttr{Ptrace: true, Setpgid: true}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	pid := cmd.Process.Pid
	defer func() { _ = cmd.Process.Release() }()
	watchdog := time.AfterFunc(lab.Patience, func() { _ = cmd.Process.Kill() })
	defer watchdog.Stop()
	killed := false
	configured := false
	for {
		var status unix.WaitStatus
		thread, err := unix.Wait4(-pid, &status, unix.WALL, nil)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return calls, err
		}
		if !status.Stopped() && thread == pid {
			if !killed {
				return calls, fmt.Errorf("the program ended with status %#x after %v", status, calls)
			}
			return calls, nil
		}
		if !status.Stopped() || killed {
			continue
		}
		if !configured {
			configured = true
			if err := unix.PtraceSetOptions(pid, unix.PTRACE_O_TRACESYSGOOD|unix.PTRACE_O_TRACECLONE|unix.PTRACE_O_EXITKILL); err != nil {
				return nil, errors.Join(err, cmd.Process.Kill())
			}
		}
		signal := status.StopSignal()
		if name := fileWriteOf(thread); name != "" {
			calls = append(calls, name)
			killed = stop(calls)
		}
		if killed {
			_ = cmd.Process.Kill()
			continue
		}
		if signal&^0x80 == unix.SIGTRAP || signal == unix.SIGSTOP {
			signal = 0 // ptrace's own
		}
		_ = unix.PtraceSyscall(thread, int(signal)) // the thread may be gone
	}
}

// fileWriteOf names the change that a stopped thread is about to make, if any.
func fileWriteOf(thread int) string {
	// struct ptrace_syscall_info, as at the entry of a call.
	var info struct {
		op     uint8
		_      [23]byte
		number uint64
		args   [6]uint64
	}
	_, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_GET_SYSCALL_INFO, uintptr(thread), unsafe.Sizeof(info), uintptr(unsafe.Pointer(&info)), 0, 0)
	if errno != 0 || info.op != unix.PTRACE_SYSCALL_INFO_ENTRY {
		return ""
	}
	if info.number == unix.SYS_OPENAT && info.args[2]&unix.O_CREAT != 0 {
		return "create"
	}
	return fileWrites[info.number]
}
