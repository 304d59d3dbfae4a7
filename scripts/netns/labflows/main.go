// Command labflows sends UDP flows through a lab that scripts/netns/lab built,
// and prints how they split, as captured on the transit links.
package main

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/pccd/pccd/test/lab"
)

func main() {
	destination := lab.Destination6
	flag.TextVar(&destination, "to", lab.Destination6, "destination `address`")
	count := flag.Int("flows", 10000, "number of flows, one packet each")
	dscp := flag.Uint("dscp", 0, "DSCP of the packets")
	expect := flag.String("expect", "", "fail unless all arrive and the links to a and b share them as `A:B`, within 2 points")
	flag.Parse()
	if *count < 1 || *count > 1e6 || *dscp > 63 || flag.NArg() > 0 {
		console{}.Fatalf("give 1 to 1000000 flows, a DSCP up to 63, and no arguments")
	}

	l := lab.Open(console{}, cmp.Or(os.Getenv("PCCD_LAB"), "pccd"))
	l.AwaitLinks()
	result := l.Offer(lab.With(lab.Flows(destination, *count), func(f *lab.Flow) { f.DSCP = uint8(*dscp) }))
	printSplit(result)
	if *expect != "" {
		if err := cmp.Or(result.Intact(), checkShare(result, *expect)); err != nil {
			console{}.Fatalf("%v", err)
		}
	}
}

func printSplit(result lab.Result) {
	const barWidth = 30
	counts, split := result.Counts(), result.Split()
	for _, path := range slices.Sorted(maps.Keys(counts)) {
		bar := strings.Repeat("█", int(math.Round(split[path]*barWidth/100)))
		fmt.Printf("  %-26s %6d flows %5.1f%% %s\n", path, counts[path], split[path], bar)
	}
	delivered := 0
	for _, fate := range result {
		delivered += fate.Delivered
	}
	fmt.Printf("  %d sent, %d delivered\n", len(result), delivered)
}

func checkShare(result lab.Result, ratio string) error {
	textA, textB, _ := strings.Cut(ratio, ":")
	a, errA := strconv.ParseUint(textA, 10, 32)
	b, errB := strconv.ParseUint(textB, 10, 32)
	if errA != nil || errB != nil || a+b == 0 {
		return fmt.Errorf("%q is not a ratio such as 3:1", ratio)
	}
	var got float64
	for path, percent := range result.Split() {
		if strings.HasPrefix(path, "a") {
			got += percent
		}
	}
	if want := 100 * float64(a) / float64(a+b); math.Abs(got-want) > 2 {
		return fmt.Errorf("the link to a carried %.1f%% of the flows, not %.1f%%", got, want)
	}
	return nil
}

// console stands in for a test. The lab's sockets close with the process.
type console struct{}

func (console) Name() string   { return "labflows" }
func (console) Helper()        {}
func (console) Cleanup(func()) {}
func (console) Failed() bool   { return false }

func (console) Logf(format string, args ...any) {
	fmt.Fprintf(os.Stderr, "labflows: "+format+"\n", args...)
}

func (c console) Fatalf(format string, args ...any) {
	c.Logf(format, args...)
	os.Exit(1)
}

func (c console) Errorf(format string, args ...any) { c.Fatalf(format, args...) }
func (c console) Skipf(format string, args ...any)  { c.Fatalf(format, args...) }
