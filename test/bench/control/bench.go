package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// bench is to a benchmark what testing.T is to a test. A benchmark fails when
// it cannot measure; a missed target is a result.
type bench struct {
	name     string
	profiles string
	failed   atomic.Bool

	mu       sync.Mutex
	cleanups []func()
}

func (b *bench) Name() string { return b.name }

func (b *bench) Helper() {}

func (b *bench) Logf(format string, args ...any) {
	fmt.Fprintf(os.Stderr, "%s: %s\n", b.name, fmt.Sprintf(format, args...))
}

func (b *bench) Errorf(format string, args ...any) {
	b.failed.Store(true)
	b.Logf(format, args...)
}

func (b *bench) Fatalf(format string, args ...any) {
	b.Errorf(format, args...)
	runtime.Goexit()
}

// Skipf fails, so that no line is silently missing from the table.
func (b *bench) Skipf(format string, args ...any) { b.Fatalf(format, args...) }

func (b *bench) Failed() bool { return b.failed.Load() }

func (b *bench) Cleanup(f func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.cleanups = append(b.cleanups, f)
}

func (b *bench) check(err error) {
	if err != nil {
		b.Fatalf("%v", err)
	}
}

// start runs f and then the cleanups, and closes the channel.
func (b *bench) start(f func(*bench)) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer b.cleanUpTo(0)
		f(b)
	}()
	return done
}

// round runs f and removes what it made, so that the next round starts afresh.
func (b *bench) round(f func()) {
	b.mu.Lock()
	before := len(b.cleanups)
	b.mu.Unlock()
	f()
	b.cleanUpTo(before)
}

func (b *bench) cleanUpTo(keep int) {
	b.mu.Lock()
	if len(b.cleanups) <= keep {
		b.mu.Unlock()
		return
	}
	last := b.cleanups[len(b.cleanups)-1]
	b.cleanups = b.cleanups[:len(b.cleanups)-1]
	b.mu.Unlock()
	defer b.cleanUpTo(keep) // even if last fails
	last()
}

// row prints one line of the table.
func row(work, own, baseline, ratio, target string, met bool) {
	verdict := "MISSED"
	if met {
		verdict = "met"
	}
	fmt.Printf("| %s | %s | %s | %s | %s | %s |\n", work, own, baseline, ratio, target, verdict)
}

// ratioRow prints a time beside a baseline, of which it may be at most limit times.
func ratioRow(work string, own time.Duration, baselineName string, baseline time.Duration, limit float64) {
	ratio := float64(own) / float64(baseline)
	row(work, short(own), baselineName+": "+short(baseline), fmt.Sprintf("%.3gx", ratio), fmt.Sprintf("at most %.3gx", limit), ratio <= limit)
}

// short gives three significant digits.
func short(d time.Duration) string {
	unit := time.Duration(1)
	for d >= 1000*unit {
		unit *= 10
	}
	return d.Round(unit).String()
}

const mebibyte = 1 << 20

func mebibytes(bytes int64) string { return fmt.Sprintf("%.1f MiB", float64(bytes)/mebibyte) }

// percentile uses the nearest rank.
func percentile(times []time.Duration, percent int) time.Duration {
	return slices.Sorted(slices.Values(times))[(len(times)*percent+99)/100-1]
}

// cost is what some work took, on the clock and of one process's CPU time.
type cost struct{ wall, cpu time.Duration }

func median(costs []cost) cost {
	var wall, cpu []time.Duration
	for _, c := range costs {
		wall = append(wall, c.wall)
		cpu = append(cpu, c.cpu)
	}
	return cost{percentile(wall, 50), percentile(cpu, 50)}
}

// measure times work done by the process pid.
func (b *bench) measure(pid int, work func()) cost {
	runtime.GC() // now, rather than beside the work
	cpu, start := b.cpuTime(pid), time.Now()
	work()
	return cost{time.Since(start), b.cpuTime(pid) - cpu}
}
