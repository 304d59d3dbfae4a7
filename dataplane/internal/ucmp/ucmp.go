// Package ucmp fits the weights of unequal-cost multipath into what the kernel holds.
package ucmp

import (
	"math"
	"slices"
)

// Scale returns whole weights from 1 to limit whose shares are closest to
// those of wanted. Of equally close answers it takes the smallest, so 75 and 25
// become 3 and 1.
func Scale(wanted []float64, limit uint32) []uint32 {
	const (
		searched  = 256
		tolerance = 1e-12
	)
	largest, total := slices.Max(wanted), 0.0
	for _, w := range wanted {
		total += w
	}
	best, trial := make([]uint32, len(wanted)), make([]uint32, len(wanted))
	bestError := math.Inf(1)
	try := func(top uint32) {
		sum, worst := 0.0, 0.0
		for i, w := range wanted {
			trial[i] = uint32(max(1, math.Round(w/largest*float64(top))))
			sum += float64(trial[i])
		}
		for i, w := range wanted {
			worst = max(worst, math.Abs(float64(trial[i])/sum-w/total))
		}
		if worst < bestError-tolerance {
			best, trial = trial, best
			bestError = worst
		}
	}
	for top := uint32(1); top <= min(limit, searched) && bestError > tolerance; top++ {
		try(top)
	}
	if limit > searched {
		if largest <= float64(limit) {
			try(uint32(math.Ceil(largest)))
		}
		try(limit)
	}
	return best
}
