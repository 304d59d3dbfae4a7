// Command control measures pccd's control plane, each figure beside its
// baseline, and prints a Markdown table. docs/performance.md gives the method.
package main

import (
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
)

type benchmark struct {
	name string
	run  func(*bench)
}

var benchmarks = []benchmark{
	{"initiate", initiateAgainstPathd},
	{"load", loadAgainstPathd},
	{"install", installAgainstIPBatch},
	{"scale", costAtScale},
	{"update", updateLatency},
	{"memory", memoryWhenFull},
	{"idle", idle},
}

func main() {
	var names []string
	for _, b := range benchmarks {
		names = append(names, b.name)
	}
	only := flag.String("only", strings.Join(names, ","), "the `benchmarks` to run")
	profiles := flag.String("profile", "", "record pccd with perf into this `directory`, which slows it")
	rowsOnly := flag.Bool("rows-only", false, "print only measured rows, for another run's table")
	flag.Parse()
	chosen := strings.Split(*only, ",")
	for _, name := range chosen {
		if !slices.Contains(names, name) {
			fmt.Fprintf(os.Stderr, "no benchmark %q; there are %s\n", name, strings.Join(names, ", "))
			os.Exit(2)
		}
	}

	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt, syscall.SIGTERM)
	if !*rowsOnly {
		fmt.Println("| Work | pccd | Baseline | Ratio | Target | |\n|---|---|---|---|---|---|")
	}
	status := 0
	for _, bm := range benchmarks {
		if !slices.Contains(chosen, bm.name) {
			continue
		}
		b := &bench{name: bm.name, profiles: *profiles}
		select {
		case <-b.start(bm.run):
		case <-interrupts:
			<-b.start(func(*bench) {}) // cleans up
			os.Exit(1)
		}
		if b.Failed() {
			status = 1
		}
		if b.Failed() && !*rowsOnly {
			fmt.Printf("| %s | | | | | FAILED |\n", bm.name)
		}
	}
	os.Exit(status)
}
