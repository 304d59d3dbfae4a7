package yamlfile

import (
	"fmt"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"
)

// maxKeys keeps the search for repeated keys short.
const maxKeys = 1024

// Resolve follows an alias.
func Resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

// IsMapping reports whether node holds keys and values.
func IsMapping(node *yaml.Node) bool {
	_, isAddress := splitAddress(node)
	return node.Kind == yaml.MappingNode && !isAddress
}

// Kind names what node holds, for a message.
func Kind(node *yaml.Node) string {
	switch {
	case IsMapping(node):
		return "keys and values"
	case node.Kind == yaml.SequenceNode:
		return "a list"
	}
	return "a single value"
}

// Entry is a key and its value, with aliases followed.
type Entry struct{ Key, Value *yaml.Node }

// IsExtension reports a top-level key that is ignored, as a home for anchors.
func (e Entry) IsExtension() bool { return strings.HasPrefix(e.Key.Value, "x-") }

// Find returns the index of a key, or -1.
func Find(entries []Entry, key string) int {
	return slices.IndexFunc(entries, func(e Entry) bool { return e.Key.Value == key })
}

// Entries returns a mapping's own entries, then those it merges, which rank lower.
func Entries(mapping *yaml.Node) ([]Entry, []Problem) {
	m := merger{entries: make([]Entry, 0, min(len(mapping.Content)/2, maxKeys))}
	m.add(mapping)
	return m.entries, m.problems
}

type merger struct {
	entries  []Entry
	problems []Problem
}

func (m *merger) fail(node *yaml.Node, format string, args ...any) {
	if len(m.problems) < maxKeys {
		m.problems = append(m.problems, Problem{Line: node.Line, Message: fmt.Sprintf(format, args...)})
	}
}

func (m *merger) add(mapping *yaml.Node) {
	var merges []*yaml.Node
	own := len(m.entries)
	for i := 0; i+1 < len(mapping.Content); i += 2 {
		key, node := Resolve(mapping.Content[i]), mapping.Content[i+1]
		earlier := Find(m.entries, key.Value)
		switch {
		case len(m.entries) == maxKeys:
			m.fail(mapping, "has more than %d keys", maxKeys)
			return
		case key.Tag == "!!merge" && Resolve(node).Kind == yaml.SequenceNode:
			merges = append(merges, Resolve(node).Content...)
		case key.Tag == "!!merge":
			merges = append(merges, node)
		case key.Kind != yaml.ScalarNode:
			m.fail(key, "a key must be a word; is this a template that was not filled in?")
		case earlier >= own:
			m.fail(key, "key %s is already set on line %d", Quote(key.Value), m.entries[earlier].Key.Line)
		case earlier < 0:
			m.entries = append(m.entries, Entry{Key: key, Value: Resolve(node)})
		}
	}
	for _, node := range merges {
		if merged := Resolve(node); merged.Kind == yaml.MappingNode {
			m.add(merged)
		} else if !IsBlank(merged) {
			m.fail(node, "<< merges only keys and values")
		}
	}
}
