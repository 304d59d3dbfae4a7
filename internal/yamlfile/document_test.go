package yamlfile

import (
	"strings"
	"testing"

	"gopkg.in/yaml.v3"
)

func TestHundredThousandPoliciesFitTheLimits(t *testing.T) {
	const part = 100
	const list = `          - {id: 1, weight: 3, segments: ["fc00:a::1", "fc00:b::1", "fc00:e::1"]}` + "\n"
	policy := "  - color: 100000\n    endpoint: fc00:e::1\n    candidate_paths:\n      - name: static\n        segment_lists:\n" + strings.Repeat(list, 4)
	sample := []byte("policies:\n" + strings.Repeat(policy, 100000/part))
	check := growthCheck{anchors: map[*yaml.Node]extent{}}
	root, _ := Parse(sample)
	size := check.measure(root, 0)
	if part*len(sample) > MaxSize || part*roughValueCount(sample) > MaxValues || part*size.values > MaxValues {
		t.Errorf("1,000 policies take %d bytes and %d values", len(sample), size.values)
	}
}

func TestDirectivesAreOnlyBeforeADocument(t *testing.T) {
	data := []byte("%YAML 1.2\n---\na: 'one\n%YAML 1.2\n'\n")
	text, _ := Source(data)
	root, problem := Parse(text)
	if problem != nil || root.Content[1].Value != "one %YAML 1.2 " || root.Content[1].Line != 3 {
		t.Errorf("got %+v, %v", root, problem)
	}
	if data[0] != '%' {
		t.Error("the caller's bytes changed")
	}
}
