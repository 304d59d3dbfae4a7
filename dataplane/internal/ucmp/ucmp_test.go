package ucmp

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestScale(t *testing.T) {
	for _, c := range []struct {
		wanted []float64
		limit  uint32
		want   []uint32
	}{
		{[]float64{75, 25}, 256, []uint32{3, 1}},
		{[]float64{3e9, 1e9}, 256, []uint32{3, 1}},
		{[]float64{7}, 256, []uint32{1}},
		{[]float64{1.5, 1.5, 1}, 256, []uint32{3, 3, 2}},
		{[]float64{math.MaxUint32, 1}, 256, []uint32{256, 1}},
		{[]float64{1000, 1}, 65535, []uint32{1000, 1}},
		{[]float64{math.MaxUint32, 1}, 65535, []uint32{65535, 1}},
	} {
		if got := Scale(c.wanted, c.limit); !slices.Equal(got, c.want) {
			t.Errorf("Scale(%v, %d) = %v, want %v", c.wanted, c.limit, got, c.want)
		}
	}
}

func TestScaleKeepsEveryListAndItsShare(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		wanted := make([]float64, 1+random.IntN(4))
		var total, sum float64
		for i := range wanted {
			wanted[i] = float64(1 + random.Uint32()>>random.IntN(32)/2)
			total += wanted[i]
		}
		got := Scale(wanted, 256)
		for _, weight := range got {
			sum += float64(weight)
		}
		for i, weight := range got {
			// Three lists held up at 1 in 256 take 1.2 points from the fourth.
			if weight < 1 || weight > 256 || math.Abs(float64(weight)/sum-wanted[i]/total) > 0.012 {
				t.Fatalf("Scale(%v) = %v", wanted, got)
			}
		}
	}
}
