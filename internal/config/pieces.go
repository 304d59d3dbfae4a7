package config

import (
	"bytes"
	"iter"
	"slices"

	"gopkg.in/yaml.v3"

	"github.com/pccd/pccd/internal/yamlfile"
)

// The parser's tree is ten times the size of the policies that it describes, so
// a long list of them is cut between items and parsed one piece at a time.
// Whatever makes that doubtful has the file parsed whole instead.

const (
	pieceSize   = 64 << 10
	policiesKey = "policies:"
)

// piece is some whole items of the list of policies.
type piece struct {
	text        []byte
	linesBefore int
}

// cutPolicies finds a top-level block list of policies that uses no anchors.
// rest is the file with that list blanked out, and keyLine the line of its key.
func cutPolicies(text []byte, size int) (rest []byte, keyLine int, pieces []piece) {
	var itemMark []byte
	var number, offset, start, pieceStart, linesBefore int
	for line := range bytes.Lines(text) {
		content := bytes.TrimLeft(line, " ")
		isBlank := len(content) == 0 || content[0] == '\n' || content[0] == '#'
		if itemMark == nil && keyLine != 0 && !isBlank {
			itemMark = slices.Concat(line[:len(line)-len(content)], []byte("- "))
		}
		isItem := itemMark != nil && bytes.HasPrefix(line, itemMark)
		if keyLine != 0 && !isBlank && !isItem && len(content) == len(line) {
			break
		}
		if isItem && offset-pieceStart >= size {
			pieces = append(pieces, piece{text[pieceStart:offset], linesBefore})
			pieceStart, linesBefore = offset, number
		}
		number++
		offset += len(line)
		if keyLine == 0 && bytes.HasPrefix(line, []byte(policiesKey)) {
			keyLine, start = number, offset
			pieceStart, linesBefore = offset, number
		}
	}
	if len(pieces) == 0 || bytes.ContainsAny(text[start:offset], "&*!\t") {
		return nil, 0, nil
	}
	rest = slices.Concat(text[:start], bytes.Repeat([]byte("\n"), number-keyLine), text[offset:])
	return rest, keyLine, append(pieces, piece{text[pieceStart:offset], linesBefore})
}

// awaitsPolicies reports whether the key on keyLine is the file's own, and was
// left without a value by the cut.
func awaitsPolicies(root *yaml.Node, keyLine int) bool {
	if root.Kind != yaml.MappingNode || root.Style != 0 {
		return false
	}
	for i := 0; i+1 < len(root.Content); i += 2 {
		if key, list := root.Content[i], root.Content[i+1]; key.Line == keyLine {
			return key.Value+":" == policiesKey && yamlfile.IsNull(list) && list.Value == "" && list.Anchor == "" && list.Style == 0
		}
	}
	return false
}

// policySections walks the policies in v, or in the pieces cut from it.
func (l *loader) policySections(v value) iter.Seq[*section] {
	if l.pieces == nil {
		return v.sections()
	}
	return func(yield func(*section) bool) {
		for _, piece := range l.pieces {
			list, problem := yamlfile.Parse(piece.text)
			if problem != nil || list.Kind != yaml.SequenceNode || list.Style != 0 {
				return
			}
			shiftLines(list, piece.linesBefore)
			v.node = list
			for s := range v.sections() {
				if !yield(s) {
					return
				}
			}
			v.itemsBefore += len(list.Content)
		}
		l.pieces = nil
	}
}

func shiftLines(node *yaml.Node, by int) {
	node.Line += by
	for _, child := range node.Content {
		shiftLines(child, by)
	}
}
