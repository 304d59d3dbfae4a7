package config

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/pccd/pccd/internal/yamlfile"
)

// value is a place in the file, which may be absent. Its readers report what
// is wrong and return a fallback, so that one pass finds every problem.
type value struct {
	// node is nil when the key is absent or blank; blank is then what was written, if anything.
	node, blank *yaml.Node
	line        int
	in          *section
	key         string
	// item counts from 1 in a list, and is 0 outside one.
	item int
	// itemsBefore counts those of a list that were in earlier pieces.
	itemsBefore int
}

// section is a mapping. Each key that is asked for becomes known, and close
// reports the others; so the code that reads a key is also its schema.
type section struct {
	value
	loader  *loader
	entries []yamlfile.Entry
	known   []string
	// broken is set when the value is no mapping, which has been reported.
	broken bool
}

// present reports whether there is a value. A key that is null or empty has none.
func (v value) present() bool { return v.node != nil }

// bare reports a key that is written with nothing after it, not even null.
func (v value) bare() bool { return v.blank != nil && strings.TrimSpace(v.blank.Value) == "" }

func (v value) isMapping() bool { return v.present() && yamlfile.IsMapping(v.node) }

func (v value) path() string {
	if v.in == nil {
		return ""
	}
	path := v.key
	if parent := v.in.path(); parent != "" && path != "" {
		path = parent + "." + path
	}
	if v.item > 0 {
		path += "[" + strconv.Itoa(v.item-1) + "]"
	}
	return path
}

func (v value) fail(format string, args ...any) {
	if report := &v.in.loader.report; !report.truncated {
		report.add(Problem{Line: v.line, Key: v.path(), Message: fmt.Sprintf(format, args...)})
	}
}

// items walks a list. Anything else stands for a list of that one item.
func (v value) items() iter.Seq[value] {
	return func(yield func(value) bool) {
		if !v.present() {
			return
		}
		if v.node.Kind != yaml.SequenceNode || v.item > 0 {
			yield(v)
			return
		}
		for i, node := range v.node.Content {
			if v.in.loader.report.truncated || !yield(value{node: yamlfile.Resolve(node), line: node.Line, in: v.in, key: v.key, item: v.itemsBefore + i + 1}) {
				return
			}
		}
	}
}

// count is the number of items.
func (v value) count() int {
	switch {
	case !v.present():
		return 0
	case v.node.Kind == yaml.SequenceNode:
		return len(v.node.Content)
	}
	return 1
}

// sections walks a list of mappings, closing each.
func (v value) sections() iter.Seq[*section] {
	return func(yield func(*section) bool) {
		for item := range v.items() {
			s := item.section()
			if !s.broken && !yield(s) {
				return
			}
			s.close()
		}
	}
}

// section opens a mapping; an absent one has no keys.
func (v value) section() *section {
	const usualKeys = 8
	s := &section{value: v, loader: v.in.loader, known: make([]string, 0, usualKeys)}
	if !v.present() || yamlfile.IsBlank(v.node) {
		return s
	}
	if !v.isMapping() {
		v.fail("%s", yamlfile.Advise("expected keys and values, found "+yamlfile.Kind(v.node), v.node.Value))
		s.broken = true
		return s
	}
	entries, problems := yamlfile.Entries(v.node)
	s.entries = entries
	for _, problem := range problems {
		s.at(problem.Line).fail("%s", problem.Message)
	}
	return s
}

// at is the section itself, placed on one of its lines.
func (s *section) at(line int) value {
	v := s.value
	v.line = line
	return v
}

func (s *section) get(key string) value {
	s.known = append(s.known, key)
	v := value{line: s.line, in: s, key: key}
	i := yamlfile.Find(s.entries, key)
	if i < 0 {
		return v
	}
	entry := s.entries[i]
	v.line = entry.Key.Line
	if yamlfile.IsBlank(entry.Value) {
		v.blank = entry.Value
	} else {
		v.node = entry.Value
	}
	return v
}

func (s *section) isKnown(e yamlfile.Entry) bool { return slices.Contains(s.known, e.Key.Value) }

// need is get for a key that must be there.
func (s *section) need(key string) value {
	v := s.get(key)
	if v.count() == 0 {
		// A misspelt key is reported as that, by close.
		misspelt := func(e yamlfile.Entry) bool { return !s.isKnown(e) && isSlipOf(e.Key.Value, key) }
		if !s.broken && !slices.ContainsFunc(s.entries, misspelt) {
			v.fail("is required")
		}
		v.node = nil
	}
	return v
}

// isSlipOf reports whether word is key with one slip of the hand.
func isSlipOf(word, key string) bool {
	word, _, _ = strings.Cut(word, ":")
	return len(word) <= len(key)+1 && editDistance(strings.ToLower(word), key) <= 1
}

func (s *section) close() {
	for _, e := range s.entries {
		if s.isKnown(e) || s.loader.report.truncated {
			continue
		}
		// What follows a colon is a value, and might be a secret.
		name, _, joined := strings.Cut(e.Key.Value, ":")
		place := s.at(e.Key.Line)
		switch guess := nearest(name, s.known); {
		case joined && slices.Contains(s.known, name):
			place.fail("put a space after %s", yamlfile.Quote(name+":"))
		case yamlfile.Mangled(name) != "":
			place.fail("unknown key %s; %s", yamlfile.Quote(name), yamlfile.Mangled(name))
		case guess != "":
			place.fail("unknown key %s; did you mean %q?", yamlfile.Quote(name), guess)
		default:
			place.fail("unknown key %s; the keys here are %s", yamlfile.Quote(name), strings.Join(s.known, ", "))
		}
	}
}

// firstLines finds things that a file says twice.
type firstLines[K comparable] map[K]int

// claim reports v if key was claimed before.
func (f firstLines[K]) claim(key K, v value, what string) {
	if line, taken := f[key]; taken {
		v.fail("the same %s is already on line %d", what, line)
		return
	}
	f[key] = v.line
}

func (s *section) ignoreExtensions() {
	s.entries = slices.DeleteFunc(s.entries, yamlfile.Entry.IsExtension)
}
