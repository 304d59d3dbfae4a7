package lab

import (
	"bytes"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
)

// Fate is what became of one packet.
type Fate struct {
	// Sent is the frame, unless a socket made it; Refused is that socket's error.
	Sent    []byte
	Refused error
	// Wire is what the transit links saw of it.
	Wire []Packet
	// Delivered counts its arrivals at a UDP socket on the tail.
	Delivered int
	// Replies came back to the source and quote it.
	Replies []Packet
}

// Lost is the [Fate.Path] of a packet that no transit link saw.
const Lost = "lost"

// Path is the [Packet.Path] that the packet took.
func (f Fate) Path() string {
	if len(f.Wire) == 0 {
		return Lost
	}
	return f.Wire[0].Path()
}

func (f Fate) intact() error {
	if f.Refused != nil {
		return fmt.Errorf("refused by its socket: %w", f.Refused)
	}
	if len(f.Wire) != 1 || f.Delivered != 1 {
		return fmt.Errorf("on the wire %d times (%s), delivered %d times, %d ICMP replies", len(f.Wire), f.Path(), f.Delivered, len(f.Replies))
	}
	if f.Sent == nil {
		return nil
	}
	sent, sentData := ParseHeader(Parse(f.Sent).Inner)
	seen, seenData := ParseHeader(f.Wire[0].Inner)
	seen.TTL = sent.TTL
	if sent.Source.IsValid() && (seen != sent || !bytes.Equal(seenData, sentData)) {
		return fmt.Errorf("sent as %x, seen as %x", f.Sent, f.Wire[0].Frame)
	}
	return nil
}

// Result holds the fate of each packet, in the order of sending.
type Result []Fate

// Intact says which packets did not cross a transit link unchanged and reach
// the tail exactly once.
func (r Result) Intact() error {
	var bad []int
	for i, fate := range r {
		if fate.intact() != nil {
			bad = append(bad, i)
		}
	}
	if len(bad) == 0 {
		return nil
	}
	return fmt.Errorf("%d of %d packets went wrong, from number %d to %d; the first was %w; the split was %v",
		len(bad), len(r), bad[0], bad[len(bad)-1], r[bad[0]].intact(), r.Split())
}

// Counts gives the number of packets on each path.
func (r Result) Counts() map[string]int {
	counts := map[string]int{}
	for _, fate := range r {
		counts[fate.Path()]++
	}
	return counts
}

// Split maps a [Packet.Path] to a weight.
type Split map[string]float64

// Split gives each path's percentage of the packets.
func (r Result) Split() Split {
	split := Split{}
	for path, count := range r.Counts() {
		split[path] = float64(count)
	}
	return split.percent()
}

func (s Split) percent() Split {
	var sum float64
	for _, weight := range s {
		sum += weight
	}
	percent := Split{}
	for path, weight := range s {
		percent[path] = 100 * weight / sum
	}
	return percent
}

func (s Split) String() string {
	var parts []string
	percent := s.percent()
	for _, path := range slices.Sorted(maps.Keys(s)) {
		parts = append(parts, fmt.Sprintf("%.2f%% [%s]", percent[path], path))
	}
	return strings.Join(parts, ", ")
}

// Follows says how the packets stray from the wanted weights: onto another
// path, or by more than points of a percentage.
func (r Result) Follows(want Split, points float64) error {
	got := r.Split()
	for path := range got {
		if _, wanted := want[path]; !wanted {
			return fmt.Errorf("the split is %v, want %v", got, want)
		}
	}
	if stray := r.Stray(want); stray > points {
		return fmt.Errorf("the split is %v, want %v; that is %.2f points off, and %.1f are allowed", got, want, stray, points)
	}
	return nil
}

// Stray is how many points of a percentage the worst path is off its weight.
func (r Result) Stray(want Split) (points float64) {
	got := r.Split()
	for path, percent := range want.percent() {
		points = max(points, math.Abs(got[path]-percent))
	}
	return points
}

// Moved counts the packets that took another path than in an earlier sending
// of the same flows.
func (r Result) Moved(earlier Result) (moved int) {
	for i, fate := range r {
		if fate.Path() != earlier[i%len(earlier)].Path() {
			moved++
		}
	}
	return moved
}
