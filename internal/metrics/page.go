package metrics

import (
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/pccd/pccd/internal/safetext"
)

const contentType = "text/plain; version=0.0.4; charset=utf-8"

// blockSize lets a series grow without being copied.
const blockSize = 64 << 10

// page is one scrape in Prometheus's text format, which wants the samples of a
// series together. It holds them as text: Prometheus's own client holds
// objects of several times the size, and 10,000 policies make 200,000 samples.
type page struct {
	order  []*series
	blocks map[*series][][]byte
	line   []byte
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// put takes one value for each of the series' labels.
func (p *page) put(s *series, value float64, labels ...string) {
	line, separator := p.line[:0], "{"
	line = append(line, s.name...)
	for i, name := range s.labels {
		line = append(append(append(line, separator...), name...), `="`...)
		line = append(append(line, labelEscapes.Replace(safetext.Line(labels[i]))...), '"')
		separator = ","
	}
	if len(s.labels) > 0 {
		line = append(line, '}')
	}
	p.line = append(strconv.AppendFloat(append(line, ' '), value, 'f', -1, 64), '\n')

	blocks := p.blocks[s]
	switch last := len(blocks) - 1; {
	case last < 0:
		p.order = append(p.order, s)
		p.blocks[s] = [][]byte{fmt.Appendf(nil, "# HELP %s %s\n# TYPE %[1]s %[3]s\n%s", s.name, s.help, s.kind, p.line)}
	case len(blocks[last])+len(p.line) > blockSize:
		p.blocks[s] = append(blocks, append(make([]byte, 0, blockSize), p.line...))
	default:
		blocks[last] = append(blocks[last], p.line...)
	}
}

func (p *page) writeTo(w io.Writer) error {
	for _, s := range p.order {
		for _, block := range p.blocks[s] {
			if _, err := w.Write(block); err != nil {
				return err
			}
		}
	}
	return nil
}

func newPage() *page { return &page{blocks: map[*series][][]byte{}} }
