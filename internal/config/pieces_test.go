package config

import (
	"fmt"
	"math"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pccd/pccd/internal/yamlfile"
)

func TestLongListsAreCut(t *testing.T) {
	text := append(manyPolicies(1000, 1), "# the end\nlog: {}\n"...)
	rest, keyLine, pieces := cutPolicies(text, pieceSize)
	expect(t, []int{keyLine, len(pieces)}, []int{2, 3})
	expect(t, string(rest), headend+"policies:"+strings.Repeat("\n", 6002)+"log: {}\n")
	root, _ := yamlfile.Parse(rest)
	l := loader{pieces: pieces}
	expect(t, len(must(l.load("f", root)).Paths), 1000)
}

func TestDirectivesKeepPiecesAndLines(t *testing.T) {
	text := "%YAML 1.2\n---\n" + strings.Replace(string(manyPolicies(1000, 1)), "color: 1000", "color: x", 1) + "...\n"
	source, _ := yamlfile.Source([]byte(text))
	rest, keyLine, pieces := cutPolicies(source, pieceSize)
	root, _ := yamlfile.Parse(rest)
	expect(t, len(pieces) > 1 && awaitsPolicies(root, keyLine), true)
	expect(t, failure(t, "f", text).Error(), `f:5999: policies[999].color: "x" is not a whole number from 1 to 4294967295`)
}

// FuzzParse also holds a file cut at every policy to the result of the whole.
func FuzzParse(f *testing.F) {
	three := string(manyPolicies(3, 1))
	for _, seed := range []string{
		reference(), clean, three,
		headend + "x-a: &a {<<: {id: 1}, segments: 16}\n" + lists("*a, {<<: [*a], id: 2, role: reverse, opposites: 1}"),
		strings.ReplaceAll(three, "\n  ", "\n"),
		strings.ReplaceAll(three, "color: 3", "colour: 3") + "\nlog: 1",
		strings.ReplaceAll(three, "color: 3", "color: 1"),
		strings.ReplaceAll(three, "static", "'a\n  - b'"),
		strings.ReplaceAll(three, "static", "'a\nb'"),
		strings.ReplaceAll(three, "  - color: 2", " - color: 2"),
		strings.ReplaceAll(three, "policies:", "policies: ~"),
		strings.ReplaceAll(three, "policies:", "x-a: 'a\npolicies:") + "'",
		three + "policies: []",
		"%YAML 1.2\n---\n" + three + "...\n%YAML 1.2\n---\n",
		three + "---\n" + three,
		three + "...\n  - color: 4",
	} {
		f.Add(seed)
	}
	path := filepath.Join(f.TempDir(), "f")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "_file") {
			text = strings.ReplaceAll(text, "/", "") // read nothing outside the test's directory
		}
		whole, err := parseInPieces(path, []byte(text), math.MaxInt)
		cut, cutErr := parseInPieces(path, []byte(text), 1)
		expect(t, fmt.Sprint(cutErr), fmt.Sprint(err))
		expect(t, cut, whole)
		if strings.ContainsFunc(fmt.Sprint(err), func(r rune) bool { return r < ' ' && r != '\n' }) {
			t.Errorf("a control character in %q", err)
		}
	})
}
