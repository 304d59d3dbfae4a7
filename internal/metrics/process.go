package metrics

import (
	"fmt"
	"os"
	"runtime"
	"syscall"
	"time"
)

// These have the names that Prometheus's clients give them.
var (
	processStart  = &series{"process_start_time_seconds", "When the process started, since the Unix epoch.", "gauge", nil}
	processCPU    = &series{"process_cpu_seconds_total", "User and system CPU time.", "counter", nil}
	processMemory = &series{"process_resident_memory_bytes", "Resident memory, without BPF maps.", "gauge", nil}
	goroutines    = &series{"go_goroutines", "Goroutines that exist.", "gauge", nil}
)

// process leaves out what the kernel does not tell.
func (p *page) process(started time.Time) {
	p.put(processStart, float64(started.Unix()))
	p.put(goroutines, float64(runtime.NumGoroutine()))
	var usage syscall.Rusage
	if syscall.Getrusage(syscall.RUSAGE_SELF, &usage) == nil {
		p.put(processCPU, time.Duration(usage.Utime.Nano()+usage.Stime.Nano()).Seconds())
	}
	var size, resident int
	pages, _ := os.ReadFile("/proc/self/statm")
	if _, err := fmt.Sscan(string(pages), &size, &resident); err == nil {
		p.put(processMemory, float64(resident*os.Getpagesize()))
	}
}
