package yamlfile

import (
	"bytes"
	"regexp"
	"strings"
)

var (
	versionDirective = regexp.MustCompile(`^%YAML[ \t]+1\.\d+(\s+#.*)?\s*$`)
	documentMarker   = regexp.MustCompile(`^(---|\.\.\.)(\s+#.*)?\s*$`)
)

// dropDirectives turns into comments the lines before a document that the
// parser would refuse: a %YAML version other than 1.1, and a stray "...".
// Every line keeps its number.
func dropDirectives(text []byte) ([]byte, *Problem) {
	var dropped []int
	number, offset, inDocument := 0, 0, false
	for line := range bytes.Lines(text) {
		start := offset
		number++
		offset += len(line)
		if content := bytes.TrimSpace(line); len(content) == 0 || content[0] == '#' {
			continue
		}
		ends := line[0] == '.' && documentMarker.Match(line)
		switch {
		case inDocument:
			inDocument = !ends
		case ends || versionDirective.Match(line):
			dropped = append(dropped, start)
		case line[0] == '%' && !bytes.HasPrefix(line, []byte("%TAG")):
			return nil, &Problem{Line: number, Message: "the directive " + Quote(strings.TrimSpace(string(line))) + " is not supported; only %YAML 1.x and %TAG are"}
		default:
			inDocument = line[0] != '%' && !documentMarker.Match(line)
		}
	}
	if dropped != nil {
		text = bytes.Clone(text)
	}
	for _, start := range dropped {
		text[start] = '#'
	}
	return text, nil
}
