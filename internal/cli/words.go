package cli

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pccd/pccd/internal/status"
)

const barWidth = 20

// bar never shows some traffic as none, nor most of it as all.
func (p *Printer) bar(share float64) string {
	full := int(math.Round(min(max(share, 0), 1) * barWidth))
	if share > 0 && share < 1 {
		full = min(max(full, 1), barWidth-1)
	}
	return strings.Repeat(p.glyphs.full, full) + strings.Repeat(p.glyphs.empty, barWidth-full)
}

func percent(share float64) string {
	switch {
	case share > 0 && share < 0.0005:
		return "<0.1%"
	case share < 1 && share >= 0.9995:
		return ">99.9%"
	}
	return fmt.Sprintf("%.1f%%", 100*share)
}

func grouped[T int | uint64](n T) string {
	digits := strconv.FormatUint(uint64(n), 10)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits
}

func counted[T int | uint64](n T, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return grouped(n) + " " + noun
}

func traffic(count status.Count) string {
	size, unit := float64(count.Bytes), 0
	for ; size >= 999.95; unit++ {
		size /= 1000
	}
	units := []string{"B", "kB", "MB", "GB", "TB", "PB", "EB"}
	return fmt.Sprintf("%s, %.*f %s", counted(count.Packets, "packet"), min(unit, 1), size, units[unit])
}

// lapse keeps the two largest units.
func lapse(d time.Duration) string {
	seconds := int(max(d, 0).Round(time.Second).Seconds())
	switch {
	case seconds < 60:
		return fmt.Sprintf("%ds", seconds)
	case seconds < 3600:
		return fmt.Sprintf("%dm%02ds", seconds/60, seconds%60)
	case seconds < 86400:
		return fmt.Sprintf("%dh%02dm", seconds/3600, seconds/60%60)
	}
	return fmt.Sprintf("%dd%02dh", seconds/86400, seconds/3600%24)
}

// elapsed puts the time since then into format, or is empty for the zero time.
func (p *Printer) elapsed(format string, then time.Time) string {
	if then.IsZero() {
		return ""
	}
	return fmt.Sprintf(format, lapse(p.now().Sub(then)))
}

// remaining puts the time until then into format, or is empty for the zero time.
func (p *Printer) remaining(format string, then time.Time) string {
	if then.IsZero() {
		return ""
	}
	return fmt.Sprintf(format, lapse(then.Sub(p.now())))
}

func join[T any](items []T, separator string) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = fmt.Sprint(item)
	}
	return strings.Join(words, separator)
}

// phrases joins those that are not empty.
func phrases(all ...string) string {
	return strings.Join(slices.DeleteFunc(all, func(phrase string) bool { return phrase == "" }), ", ")
}

func when(condition bool, format string, args ...any) string {
	if !condition {
		return ""
	}
	return fmt.Sprintf(format, args...)
}

func quoted(name string) string { return when(name != "", "%q", name) }

func tally(counts map[string]uint64) string {
	var words []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		words = append(words, when(counts[name] > 0, "%s %s", name, grouped(counts[name])))
	}
	return phrases(words...)
}

func routeName(route status.Route) string {
	return route.Prefix.String() + when(route.VRF != "", " vrf %s", route.VRF) + when(route.Table != 0, " table %d", route.Table)
}

func policyName(key status.Key) string {
	return fmt.Sprintf("color %d endpoint %s", key.Color, key.Endpoint)
}
