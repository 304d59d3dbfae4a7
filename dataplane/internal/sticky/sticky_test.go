package sticky

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

const maxRanges = 4096

func randomWeights(random *rand.Rand, count int) []uint64 {
	weights := make([]uint64, count)
	for i := range weights {
		weights[i] = 1 + random.Uint64N(1<<(1+random.IntN(32))-1)
	}
	return weights
}

func owners(ranges []Range) []int {
	buckets := make([]int, 0, Buckets)
	for _, span := range ranges {
		for range span.Size {
			buckets = append(buckets, span.Owner)
		}
	}
	return buckets
}

func TestQuotasFollowWeights(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	cases := [][]uint64{{1}, {3, 1}, {1<<48 - 2, 1}, append(slices.Repeat([]uint64{1}, 255), math.MaxUint32)}
	for range 2000 {
		cases = append(cases, randomWeights(random, 1+random.IntN(256)))
	}
	for _, weights := range cases {
		total, buckets := 0.0, 0
		for _, weight := range weights {
			total += float64(weight)
		}
		for i, quota := range Quotas(weights) {
			buckets += quota
			if miss := math.Abs(float64(quota)/Buckets - float64(weights[i])/total); quota < 1 || miss > 0.004 {
				t.Fatalf("weight %d of %v got %d buckets", weights[i], weights, quota)
			}
		}
		if buckets != Buckets {
			t.Fatalf("%v got %d buckets in all", weights, buckets)
		}
	}
}

func TestDivideMovesTheFewestBuckets(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	var ranges []Range
	for range 300 {
		quotas := Quotas(randomWeights(random, 1+random.IntN(64)))
		for i := range ranges {
			if ranges[i].Owner >= len(quotas) {
				ranges[i].Owner = Nobody
			}
		}
		before := owners(ranges)
		ranges = Divide(ranges, quotas, maxRanges)
		after := owners(ranges)

		had, has, kept := make([]int, len(quotas)), make([]int, len(quotas)), make([]int, len(quotas))
		for bucket, owner := range after {
			has[owner]++
			if len(before) > 0 && before[bucket] != Nobody {
				had[before[bucket]]++
				if before[bucket] == owner {
					kept[owner]++
				}
			}
		}
		for owner, quota := range quotas {
			if has[owner] != quota || kept[owner] != min(had[owner], quota) {
				t.Fatalf("owner %d with quota %d had %d, kept %d and has %d", owner, quota, had[owner], kept[owner], has[owner])
			}
		}
	}
}

func TestRangesStayFewUnderEndlessChange(t *testing.T) {
	changes := map[string]func(*rand.Rand, []uint64){
		"one weight": func(r *rand.Rand, w []uint64) { w[r.IntN(len(w))] = 1 + r.Uint64N(1000) },
		"all weights": func(r *rand.Rand, w []uint64) {
			for i := range w {
				w[i] = 1 + r.Uint64N(1000)
			}
		},
		"jitter": func(r *rand.Rand, w []uint64) {
			for i := range w {
				w[i] = 1000 + r.Uint64N(20)
			}
		},
	}
	for name, change := range changes {
		for _, count := range []int{2, 4, 16, 64} {
			random := rand.New(rand.NewPCG(3, 3))
			weights, most := slices.Repeat([]uint64{500}, count), 0
			var ranges []Range
			for range 500 {
				change(random, weights)
				ranges = Divide(ranges, Quotas(weights), Buckets)
				most = max(most, len(ranges))
			}
			if most > count*count+count {
				t.Errorf("%s: %d owners took %d ranges", name, count, most)
			}
		}
	}
}

func TestDivideKeepsToTheLimitAndMovesLittle(t *testing.T) {
	const count, limit = 64, 400
	random := rand.New(rand.NewPCG(4, 4))
	weights := slices.Repeat([]uint64{500}, count)
	ranges := Divide(nil, Quotas(weights), limit)
	for range 100 {
		weights[random.IntN(count)] = 1 + random.Uint64N(1000)
		before, quotas := owners(ranges), Quotas(weights)
		ranges = Divide(ranges, quotas, limit)
		moved := 0
		for bucket, owner := range owners(ranges) {
			quotas[owner]--
			if owner != before[bucket] {
				moved++
			}
		}
		if len(ranges) > limit || moved > Buckets/10 || slices.Max(quotas) != 0 {
			t.Fatalf("%d ranges, %d buckets moved, quotas missed by %v", len(ranges), moved, quotas)
		}
	}
}
