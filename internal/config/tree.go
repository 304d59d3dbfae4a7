package config

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"

	"gopkg.in/yaml.v3"
)

// value is a place in the file, which may be absent. Its readers report what
// is wrong and return a fallback, so that one pass finds every problem.
type value struct {
	node *yaml.Node // nil when absent
	line int
	in   *section
	key  string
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
	entries []entry
	known   []string
	// broken is set when the value is no mapping, which has been reported.
	broken bool
}

type entry struct {
	key, value *yaml.Node
	used       bool
}

func isNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.Tag == "!!null" }

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func (v value) present() bool { return v.node != nil }

// empty reports whether the key is absent or has nothing after it.
func (v value) empty() bool { return v.node == nil || isNull(v.node) }

func (v value) isMapping() bool {
	_, isAddress := splitAddress(v.node)
	return v.present() && v.node.Kind == yaml.MappingNode && !isAddress
}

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

func (v value) kind() string {
	switch {
	case v.isMapping():
		return "keys and values"
	case v.node.Kind == yaml.SequenceNode:
		return "a list"
	}
	return "a single value"
}

// items walks a list. Anything else stands for a list of that one item.
func (v value) items() iter.Seq[value] {
	return func(yield func(value) bool) {
		if v.empty() {
			return
		}
		if v.node.Kind != yaml.SequenceNode || v.item > 0 {
			yield(v)
			return
		}
		for i, node := range v.node.Content {
			if v.in.loader.report.truncated || !yield(value{node: resolve(node), line: node.Line, in: v.in, key: v.key, item: v.itemsBefore + i + 1}) {
				return
			}
		}
	}
}

// count is the number of items.
func (v value) count() int {
	switch {
	case v.empty():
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
	switch {
	case v.empty():
	case v.isMapping():
		s.entries = make([]entry, 0, min(len(v.node.Content)/2, maxKeys))
		s.gather(v.node)
	default:
		v.fail("expected keys and values, found %s", v.kind())
		s.broken = true
	}
	return s
}

// maxKeys keeps the search for repeated keys short.
const maxKeys = 1024

// gather adds a mapping's entries, then those it merges, which rank lower.
func (s *section) gather(mapping *yaml.Node) {
	var merges []*yaml.Node
	own := len(s.entries)
	for i := 0; i+1 < len(mapping.Content); i += 2 {
		key, node := resolve(mapping.Content[i]), mapping.Content[i+1]
		earlier := s.find(key.Value)
		switch {
		case len(s.entries) == maxKeys:
			s.fail("has more than %d keys", maxKeys)
			return
		case key.Tag == "!!merge" && resolve(node).Kind == yaml.SequenceNode:
			merges = append(merges, resolve(node).Content...)
		case key.Tag == "!!merge":
			merges = append(merges, node)
		case key.Kind != yaml.ScalarNode:
			s.at(key).fail("a key must be a word; is this a template that was not filled in?")
		case earlier >= own:
			s.at(key).fail("key %s is already set on line %d", quote(key.Value), s.entries[earlier].key.Line)
		case earlier < 0:
			s.entries = append(s.entries, entry{key: key, value: node})
		}
	}
	for _, node := range merges {
		if resolve(node).Kind == yaml.MappingNode {
			s.gather(resolve(node))
		} else {
			s.at(node).fail("<< merges only keys and values")
		}
	}
}

// at is the section itself, placed on the line of one of its nodes.
func (s *section) at(node *yaml.Node) value {
	v := s.value
	v.line = node.Line
	return v
}

func (s *section) find(key string) int {
	for i := range s.entries {
		if s.entries[i].key.Value == key {
			return i
		}
	}
	return -1
}

func (s *section) get(key string) value {
	s.known = append(s.known, key)
	v := value{line: s.line, in: s, key: key}
	if i := s.find(key); i >= 0 {
		s.entries[i].used = true
		v.node, v.line = resolve(s.entries[i].value), s.entries[i].key.Line
	}
	return v
}

// need is get for a key that must be there.
func (s *section) need(key string) value {
	v := s.get(key)
	if v.count() == 0 {
		// A misspelt key is reported as that, by close.
		misspelt := func(e entry) bool { return !e.used && isSlipOf(e.key.Value, key) }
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
	if s.loader.noteKeys != nil {
		s.loader.noteKeys(s)
	}
	for _, e := range s.entries {
		if e.used || s.loader.report.truncated {
			continue
		}
		// What follows a colon is a value, and might be a secret.
		name, _, joined := strings.Cut(e.key.Value, ":")
		place := s.at(e.key)
		switch guess := nearest(name, s.known); {
		case joined && slices.Contains(s.known, name):
			place.fail("put a space after %s", quote(name+":"))
		case guess != "":
			place.fail("unknown key %s; did you mean %q?", quote(name), guess)
		default:
			place.fail("unknown key %s; the keys here are %s", quote(name), strings.Join(s.known, ", "))
		}
	}
}

// firstLines finds things that a file says twice.
type firstLines[K comparable] map[K]int

// claim reports v, and returns false, if key was claimed before.
func (f firstLines[K]) claim(key K, v value, what string) bool {
	if line, taken := f[key]; taken {
		v.fail("the same %s is already on line %d", what, line)
		return false
	}
	f[key] = v.line
	return true
}

// ignoreExtensions passes over keys that start with x-, a home for anchors.
func (s *section) ignoreExtensions() {
	for i := range s.entries {
		s.entries[i].used = strings.HasPrefix(s.entries[i].key.Value, "x-")
	}
}
