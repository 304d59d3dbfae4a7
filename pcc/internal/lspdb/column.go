package lspdb

// rowsPerPage lets a column grow without moving its values, or doubling.
const rowsPerPage = 256

// Column is another part's own value for each LSP, at less cost than a map. A
// value starts as zero, and lasts until its LSP is released.
type Column[T any] struct {
	pages []*[rowsPerPage]T
}

// NewColumn returns a column for the LSPs of db.
func NewColumn[T any](db *DB) *Column[T] {
	c := &Column[T]{}
	db.rows.clear = append(db.rows.clear, c.clear)
	return c
}

// At gives the value for an LSP. What is written for a released one is lost.
func (c *Column[T]) At(l *LSP) *T {
	if l.row == 0 {
		return new(T)
	}
	for int(l.row/rowsPerPage) >= len(c.pages) {
		c.pages = append(c.pages, new([rowsPerPage]T))
	}
	return &c.pages[l.row/rowsPerPage][l.row%rowsPerPage]
}

func (c *Column[T]) clear(l *LSP) {
	var zero T
	*c.At(l) = zero
}

// rows numbers the LSPs densely, which PLSP-IDs do not.
type rows struct {
	last  uint32
	free  []uint32
	clear []func(*LSP)
}

func (r *rows) assign(l *LSP) {
	if n := len(r.free); n > 0 {
		l.row = r.free[n-1]
		r.free = r.free[:n-1]
		return
	}
	r.last++
	l.row = r.last
}

func (r *rows) release(l *LSP) {
	for _, clear := range r.clear {
		clear(l)
	}
	r.free = append(r.free, l.row)
	l.row = 0
}

func (r *rows) inUse() int { return int(r.last) - len(r.free) }
