package store

import (
	"errors"
	"fmt"
	"io"
	"syscall"
)

// maxCandidates bounds the commits that are read in full in the search for one
// whose header is destroyed.
const maxCandidates = 256

// readFile reads the last commit. If a header is damaged it also says what that
// has cost.
func readFile(file io.ReaderAt, size int64) (snapshot, *damage, error) {
	if size == 0 {
		return snapshot{}, nil, errors.New("it is empty")
	}
	headers, err := readHeaders(file)
	if err != nil {
		return snapshot{}, nil, err
	}
	// Two headers of one commit mean that one was written over the other.
	copied := headers[0].meta == headers[1].meta
	trusted := func(page uint64) bool { return headers[page].isValid() && (!copied || headers[page].isAt(page)) }
	var best uint64
	if !trusted(0) || trusted(1) && headers[1].Commit > headers[0].Commit {
		best = 1
	}
	newest, other := headers[best], headers[1-best]
	p := pages{file: file, size: uint64(newest.PageSize), count: uint64(size) / uint64(newest.PageSize)}
	if newest.Pages > p.count {
		return snapshot{}, nil, fmt.Errorf("it is cut short: %d of %d bytes", size, newest.Pages*p.size)
	}
	current, err := p.readCommit(newest)
	switch {
	case isReadFailure(err):
		return snapshot{}, nil, err
	case !trusted(1 - best):
		return p.recoverHeader(newest, other, current, err)
	case err != nil:
		return snapshot{}, nil, p.explainBroken(best, other, current, err)
	case !newest.isAt(best) || !other.isAt(1-best):
		return current, &damage{summary: "a header has a damaged page number or type; nothing was lost"}, nil
	}
	return current, nil, nil
}

// isReadFailure tells a failure to read the file's bytes from a fault in them.
func isReadFailure(err error) bool { return errors.As(err, new(syscall.Errno)) }

// explainBroken refuses a file whose last commit has damaged pages. Undoing an
// acknowledged commit, such as a drain, moves traffic, so that is left to the
// operator, who is told what it would cost.
func (p pages) explainBroken(page uint64, older header, broken snapshot, fault error) error {
	previous, err := p.readCommit(older)
	if err != nil {
		return fault
	}
	// No checksum covers the format, but a file has only one.
	if errors.Is(fault, errNewerFormat) {
		fault = fmt.Errorf("its format has turned from %d into %d", previous.version, broken.version)
	}
	loss := lostCommit(previous, broken, fmt.Sprintf("the commit before is whole, and zeroing the header at byte %d goes back to it", page*p.size))
	return fmt.Errorf("in its last commit, %w; %s", fault, loss.words(nil))
}

func lostCommit(kept, broken snapshot, summary string) *damage {
	d := &damage{summary: summary}
	if broken.tables != nil {
		d.compare(kept, broken)
	}
	if len(d.changes) == 0 {
		d.summary += "; what that loses cannot be named, so check drains and the paths from controllers"
	} else {
		d.summary += "; as far as can be read, that loses"
	}
	return d
}

// recoverHeader handles a file with one valid header. The damaged one led to
// the commit before the valid one's, or to the commit after it, whose pages are
// then still in the file. current and fault are the result of reading the valid
// header's commit.
func (p pages) recoverHeader(valid, damaged header, current snapshot, fault error) (snapshot, *damage, error) {
	const undone = "its last commit has a damaged header and damaged pages, and is undone"
	s := search{pages: p, valid: valid, damaged: damaged, current: current}
	age := s.age()
	if age != older {
		if err := s.run(age); err != nil {
			return snapshot{}, nil, err
		}
	}
	switch {
	case s.matches == 1:
		d := &damage{summary: "the header of its last commit is damaged; the commit was recovered and nothing was lost"}
		if fault == nil {
			d.compare(current, s.found)
		}
		if len(d.changes) > 0 {
			d.summary += "; recovered"
		}
		return s.found, d, nil
	case errors.Is(fault, errNewerFormat):
		return snapshot{}, nil, fault
	case fault != nil:
		return snapshot{}, nil, fmt.Errorf("one header is damaged, and under the other %w", fault)
	case age == older:
		return current, &damage{summary: "the older of its two headers is damaged; nothing was lost"}, nil
	case s.broken.tables != nil:
		return current, lostCommit(current, s.broken, undone), nil
	case age == newer && (s.rootIsPlausible() || len(s.doubtful.changes) == 0):
		broken, _ := p.readTree(damaged.Root)
		return current, lostCommit(current, broken, undone), nil
	case len(s.doubtful.changes) > 0:
		s.doubtful.summary = "one of its two headers is destroyed; if that was the older, nothing was lost; " +
			"if the newer, the last commit is undone, and unless its pages were destroyed too, its changes are among these"
		return current, &s.doubtful, nil
	}
	return current, lostCommit(current, snapshot{}, "one of its two headers is destroyed; if that was the newer, the last commit is undone"), nil
}

// age is that of a damaged header, compared with the valid one.
type age int

const (
	unknown age = iota
	older
	newer
)

// search looks for the commit that followed the valid header's.
type search struct {
	pages
	valid, damaged header
	current        snapshot

	// matches counts the commits that are provably later, of which found is one.
	// A crash can leave a second, that never got a header.
	matches int
	found   snapshot
	// broken is what can be read of a provably later commit that is not whole.
	broken snapshot
	// doubtful are the changes of all commits that may be the later one.
	doubtful damage
}

// vouches reports whether the damaged header's checksum is that of a commit.
func (s *search) vouches(commit, root uint64) bool {
	m := s.valid.meta
	m.Commit, m.Root, m.Pages = commit, root, s.damaged.Pages
	return m.sum() == s.damaged.Checksum
}

// age asks the checksum first, since one flipped bit can turn the number of the
// next commit into that of the previous one.
func (s *search) age() age {
	next, previous := s.valid.Commit+1, s.valid.Commit-1
	switch {
	case s.vouches(next, s.damaged.Root):
		return newer
	case s.vouches(previous, s.damaged.Root):
		return older
	case s.damaged.Commit == next:
		return newer
	case s.damaged.Commit == previous && previous != 0:
		return older
	}
	return unknown
}

func (s *search) run(age age) error {
	if age == newer {
		root := s.damaged.Root
		for id := range s.count {
			if s.vouches(s.valid.Commit+1, id) {
				root = id
			}
		}
		if t, err := s.openTree(root); err == nil && s.mayBeNext(t) && root != s.valid.Root {
			if found, err := t.read(); err == nil {
				s.match(found)
				return nil
			}
		}
	}
	return s.scan()
}

// rootIsPlausible reports whether the damaged header still names a page that
// can be its commit's root.
func (s *search) rootIsPlausible() bool {
	return s.damaged.Root >= 2 && s.damaged.Root < s.count && s.damaged.Root != s.valid.Root
}

// mayBeNext holds for every commit of format 1, which records no number.
func (s *search) mayBeNext(t *tree) bool {
	return t.version == 1 || s.current.version == 1 || s.isNext(t)
}

func (s *search) isNext(t *tree) bool { return t.commit == s.valid.Commit+1 }

func (s *search) match(found snapshot) {
	s.found = found
	s.matches++
}

// scan tries every page as a root, from the end, where later commits tend to be.
func (s *search) scan() error {
	candidates := 0
	for root := s.count - 1; root >= 2 && candidates < maxCandidates; root-- {
		t, err := s.openTree(root)
		if isReadFailure(err) {
			return err
		}
		if err != nil || root == s.valid.Root || !s.mayBeNext(t) {
			continue
		}
		candidates++
		found, err := t.read()
		if isReadFailure(err) {
			return err
		}
		// Only a later commit can use a page that the file did not have before.
		later := s.isNext(t) || found.highestPage >= s.valid.Pages
		if later && err == nil {
			s.match(found)
		}
		// The pages of an earlier commit may have been reused, and lead anywhere.
		if err != nil && (s.isNext(t) || root >= s.valid.Pages) {
			s.broken = found
		}
		s.doubtful.compare(s.current, found)
	}
	return nil
}
