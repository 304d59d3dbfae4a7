package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pccd/pccd/internal/yamlfile"
)

func manyPolicies(count, lists int) []byte {
	text := []byte(headend + "policies:\n")
	for color := 1; color <= count; color++ {
		text = fmt.Appendf(text, "  - color: %d\n    endpoint: fc00:e::1\n    candidate_paths:\n      - name: static\n        segment_lists:\n", color)
		for id := 1; id <= lists; id++ {
			text = fmt.Appendf(text, "          - {id: %d, weight: 3, segments: [\"fc00:a::%x\", \"fc00:b::1\", \"fc00:e::1\"]}\n", id, id)
		}
	}
	return text
}

func TestDefaultLimitsGrowWithTheFile(t *testing.T) {
	text := []byte(headend + "x-paths: &p {segment_lists: {segments: 16}}\npolicies:\n")
	for color := range 16385 {
		text = fmt.Appendf(text, "- {color: %d, endpoint: 1.1.1.1, candidate_paths: *p}\n", color+1)
	}
	config := parse(t, string(text))
	expect(t, []int{len(config.Paths), config.RIB.Limits.Policies, config.Dataplane.Limits.Lists}, []int{16385, 32768, 8 * 32768})
}

func TestExplosiveFilesAreRefused(t *testing.T) {
	laughs, merges := "x-0: &a0 [x, x]\n", "x-0: &a0 {level: info}\n"
	for i := 1; i < 30; i++ {
		laughs += fmt.Sprintf("x-%d: &a%d [%s]\n", i, i, strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 9))
		merges += fmt.Sprintf("x-%d: &a%d {<<: [%s]}\n", i, i, strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 9))
	}
	var keys strings.Builder
	for i := range 5000 {
		fmt.Fprintf(&keys, "key%d: 1\n", i)
	}
	for text, want := range map[string]string{
		laughs + "policies: *a29": "aliases expand the file",
		merges + "log: *a29":      "aliases expand the file",
		"x-a: " + strings.Repeat("[", 100) + strings.Repeat("]", 100): "nested more than 64",
		"x-a: " + strings.Repeat("[", 20000):                          "exceeded max depth",
		"x-a: [" + strings.Repeat(",", yamlfile.MaxValues):            "holds more than",
		keys.String(): "more than 1024 keys",
		"pces:\n" + strings.Repeat("- {address: 1.1.1.1}\n", 17): "more than 16 PCEs",
		"steering:\n" + strings.Repeat("- 1\n", 5000):            "stopped after 100 errors",
	} {
		if err := failure(t, "f", headend+text); !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gave %.200v, want %q", text, err, want)
		}
	}
}

func TestOversizedFileIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "pccd.yaml")
	file := must(os.Create(path))
	defer file.Close()
	if err := file.Truncate(yamlfile.MaxSize + 1); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(path); err == nil || !strings.Contains(err.Error(), "larger than the limit") {
		t.Errorf("got %v", err)
	}
}

func BenchmarkParse(b *testing.B) {
	for _, size := range []struct{ policies, lists int }{{1000, 1}, {10000, 4}, {100000, 4}} {
		b.Run(fmt.Sprintf("%dx%d", size.policies, size.lists), func(b *testing.B) {
			text := manyPolicies(size.policies, size.lists)
			b.SetBytes(int64(len(text)))
			b.ReportAllocs()
			for b.Loop() {
				if config := must(Parse("f", text)); len(config.Paths) != size.policies {
					b.Fatalf("%d paths", len(config.Paths))
				}
			}
		})
	}
}
