package main

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// cpuTime returns the user and system time of all a process's threads, to the nanosecond.
func (b *bench) cpuTime(pid int) time.Duration {
	const schedulerClock = 2 // as clock_getcpuclockid(3) builds the ID
	var t unix.Timespec
	b.check(unix.ClockGettime(int32(^pid<<3|schedulerClock), &t))
	return time.Duration(t.Nano())
}

// procNumbers reads a file of "name: number" lines. One that has gone gives none.
func procNumbers(path string) map[string]int64 {
	numbers := map[string]int64{}
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); len(fields) > 1 {
			if n, err := strconv.ParseInt(fields[1], 10, 64); err == nil {
				numbers[strings.TrimSuffix(fields[0], ":")] = n
			}
		}
	}
	return numbers
}

// resident returns a process's resident bytes, now and at their highest.
func (b *bench) resident(pid int) (now, peak int64) {
	status := procNumbers(fmt.Sprintf("/proc/%d/status", pid))
	if status["VmRSS"] == 0 {
		b.Fatalf("process %d has ended", pid)
	}
	return status["VmRSS"] << 10, status["VmHWM"] << 10
}

// mapBytes returns what the kernel accounts to the BPF maps that a process has open.
func (b *bench) mapBytes(pid int) (total int64) {
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", pid))
	seen := map[int64]bool{}
	for _, file := range files {
		if info := procNumbers(file); info["map_type"] != 0 && !seen[info["map_id"]] {
			seen[info["map_id"]] = true
			total += info["memlock"]
		}
	}
	if total == 0 {
		b.Fatalf("process %d has no BPF map open", pid)
	}
	return total
}

// wakeups returns how often a process's threads have gone to sleep.
func wakeups(pid int) (total int64) {
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
	for _, file := range files {
		total += procNumbers(file)["voluntary_ctxt_switches"]
	}
	return total
}

// profile records a process with perf, if that was asked for, until stop is called.
func (b *bench) profile(pid int, label string) (stop func()) {
	if b.profiles == "" {
		return func() {}
	}
	b.check(os.MkdirAll(b.profiles, 0o755))
	file := filepath.Join(b.profiles, label+".perf")
	// perf takes commands on its input, and acknowledges them on its output.
	perf := exec.Command("perf", "record", "--quiet", "--no-buildid", "--no-bpf-event", "-e", "cpu-clock", "-g", "--delay=-1",
		"--control=fd:0,1", "-o", file, "-p", strconv.Itoa(pid))
	perf.Stderr = os.Stderr
	commands, err := perf.StdinPipe()
	b.check(err)
	acks, err := perf.StdoutPipe()
	b.check(err)
	b.check(perf.Start())
	b.Cleanup(func() { _ = perf.Process.Kill() })
	fmt.Fprintln(commands, "enable")
	if _, err := bufio.NewReader(acks).ReadString('\n'); err != nil {
		b.Fatalf("perf did not start: %v", err)
	}
	return func() {
		fmt.Fprintln(commands, "stop")
		b.check(perf.Wait())
		// A guest's kernel is gone by the time that the profile is read.
		symbols, err := os.ReadFile("/proc/kallsyms")
		b.check(err)
		b.check(os.WriteFile(file+".kallsyms", symbols, 0o600))
		b.Logf("read the profile with: perf report -i %s --kallsyms %[1]s.kallsyms", file)
	}
}
