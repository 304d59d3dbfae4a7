package yamlfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"

	"gopkg.in/yaml.v3"
)

// Limits on a file. A policy of four lists is about 500 bytes and 60 values.
const (
	MaxSize   = 64 << 20
	MaxValues = 16 << 20
	maxDepth  = 64
	// Aliases may make a file maxGrowth times larger, or freeGrowth values.
	maxGrowth  = 100
	freeGrowth = 1 << 20
)

// Parse turns the text from [Source] into a tree that is safe to walk.
func Parse(text []byte) (*yaml.Node, *Problem) {
	// The parser spends far more memory on a value than the file does.
	if roughValueCount(text) > MaxValues {
		return nil, &Problem{Message: fmt.Sprintf("the file holds more than %d values", MaxValues)}
	}
	var root *yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && root == nil:
			return &yaml.Node{Kind: yaml.MappingNode, Line: 1}, nil
		case errors.Is(err, io.EOF):
			return root, checkGrowth(root)
		case err != nil:
			return nil, syntaxProblem(err, text)
		}
		if len(document.Content) == 0 || IsNull(document.Content[0]) {
			continue
		}
		if root != nil {
			return nil, &Problem{Line: document.Line, Message: "a second YAML document starts here; remove the ---"}
		}
		root = document.Content[0]
	}
}

func roughValueCount(text []byte) int {
	count := func(mark string) int { return bytes.Count(text, []byte(mark)) }
	return count(",") + count("[") + count("{") + count("- ") + count("-\n") + 2*(count(": ")+count(":\n")+count("? "))
}

var (
	syntaxLine      = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)
	unknownAnchor   = regexp.MustCompile(`^unknown anchor '(.*)' referenced`)
	unquotedColons  = regexp.MustCompile(`^[^#"']*(::\s*(#.*)?$|::\s*[,\]}]|[\[,]\s*::|\{.*: ::)`)
	quotedOrComment = regexp.MustCompile(`#.*|"[^"]*"?|'[^']*'?`)
	tabIndent       = regexp.MustCompile(`^[ -]*\t`)
)

// syntaxProblem adds the likely cause to the parser's complaint.
func syntaxProblem(err error, text []byte) *Problem {
	problem := &Problem{Line: 1, Message: err.Error()}
	if match := syntaxLine.FindStringSubmatch(problem.Message); match != nil {
		problem.Message = problem.Message[len(match[0]):]
		line, _ := strconv.Atoi(match[1])
		problem.Line = max(line, 1)
	}
	if match := unknownAnchor.FindStringSubmatch(problem.Message); match != nil {
		problem.Line = lineAt(text, max(bytes.Index(text, []byte("*"+match[1])), 0))
		problem.Message = "no anchor " + Quote(match[1]) + " is defined above this line"
		return problem
	}
	problem.Message = "not valid YAML: " + problem.Message
	// The parser may name the line before the one at fault.
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if number < problem.Line {
			continue
		}
		if hint := syntaxHint(strings.TrimSuffix(string(line), "\n")); hint != "" {
			return &Problem{Line: number, Message: problem.Message + "; " + hint}
		}
		if number > problem.Line {
			break
		}
	}
	return problem
}

func syntaxHint(line string) string {
	switch {
	case tabIndent.MatchString(line):
		return "indent with spaces, not tabs"
	case unquotedColons.MatchString(line):
		return "put an IPv6 address that starts or ends with :: in quotes"
	case strings.HasPrefix(strings.TrimSpace(line), "```"):
		return "remove the Markdown fence"
	case strings.HasPrefix(line, "%"):
		return "a directive goes at the top of the file, before the ---"
	case strings.HasPrefix(line, "..."):
		return "... ends the document; remove it, or all that follows"
	}
	return Mangled(quotedOrComment.ReplaceAllString(line, ""))
}

func lineAt(text []byte, offset int) int { return 1 + bytes.Count(text[:offset], []byte("\n")) }

// extent is the size of a tree once its aliases are followed.
type extent struct{ values, depth int }

// growthCheck measures each anchor once, so its work is that of the written file.
type growthCheck struct {
	anchors map[*yaml.Node]extent
	written int
	// largest is the alias that adds the most.
	largest *yaml.Node
	problem *Problem
}

func checkGrowth(root *yaml.Node) *Problem {
	check := growthCheck{anchors: map[*yaml.Node]extent{}}
	size := check.measure(root, 0)
	limit := min(max(freeGrowth, maxGrowth*check.written), MaxValues)
	if check.problem == nil && check.largest != nil && size.values > limit {
		return &Problem{Line: check.largest.Line, Message: fmt.Sprintf("aliases expand the file to more than %d values", limit)}
	}
	return check.problem
}

func (c *growthCheck) measure(node *yaml.Node, above int) extent {
	c.written++
	size := extent{values: 1}
	if node.Kind == yaml.AliasNode {
		anchored, complete := c.anchors[node.Alias]
		size = anchored
		if !complete {
			c.problem = &Problem{Line: node.Line, Message: "anchor " + Quote(node.Value) + " contains itself"}
		} else if c.largest == nil || size.values > c.anchors[c.largest.Alias].values {
			c.largest = node
		}
	}
	if above+size.depth > maxDepth {
		c.problem = &Problem{Line: node.Line, Message: fmt.Sprintf("nested more than %d levels deep", maxDepth)}
	}
	for _, child := range node.Content {
		if c.problem != nil {
			break
		}
		inner := c.measure(child, above+1)
		size = extent{min(size.values+inner.values, MaxValues+1), max(size.depth, inner.depth+1)}
	}
	if node.Anchor != "" {
		c.anchors[node] = size
	}
	return size
}
