package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pccd/pccd/internal/yamlfile"
)

// maxProblems bounds the report of a file that repeats one mistake.
const maxProblems = 100

// Problem is one fault in a file.
type Problem = yamlfile.Problem

func fileError(file string, p *Problem) error { return &Error{File: file, Problems: []Problem{*p}} }

// Error holds all that is wrong with a file, in the order of its lines.
type Error struct {
	File     string
	Problems []Problem
	// Truncated is set when there were too many problems to list.
	Truncated bool
}

// Error gives one line to each problem, as FILE:LINE: KEY: MESSAGE.
func (e *Error) Error() string {
	lines := make([]string, 0, len(e.Problems)+1)
	for _, problem := range e.Problems {
		place := e.File
		if problem.Line > 0 {
			place += ":" + strconv.Itoa(problem.Line)
		}
		if problem.Key != "" {
			place += ": " + problem.Key
		}
		lines = append(lines, place+": "+problem.Message)
	}
	if e.Truncated {
		lines = append(lines, fmt.Sprintf("%s: stopped after %d errors", e.File, maxProblems))
	}
	return strings.Join(lines, "\n")
}

// report collects the problems of one file.
type report struct {
	problems  []Problem
	truncated bool
}

func (r *report) add(problem Problem) {
	// An anchor's fault is told once, however often the anchor is used.
	repeats := func(p Problem) bool {
		return p.Line == problem.Line && p.Message == problem.Message && lastKey(p.Key) == lastKey(problem.Key)
	}
	if r.truncated || slices.ContainsFunc(r.problems, repeats) {
		return
	}
	if len(r.problems) == maxProblems {
		r.truncated = true
		return
	}
	r.problems = append(r.problems, problem)
}

func lastKey(path string) string { return path[strings.LastIndexByte(path, '.')+1:] }

func (r *report) err(file string) error {
	if len(r.problems) == 0 {
		return nil
	}
	slices.SortStableFunc(r.problems, func(a, b Problem) int { return cmp.Compare(a.Line, b.Line) })
	return &Error{File: file, Problems: r.problems, Truncated: r.truncated}
}

// nearest returns the choice that word most likely meant, or "".
func nearest(word string, choices []string) string {
	word = strings.ToLower(strings.ReplaceAll(word, "-", "_"))
	best, least := "", 1+max(1, len(word)/3)
	for _, choice := range choices {
		if len(word) > 2*len(choice)+16 {
			continue
		}
		if distance := editDistance(word, strings.ReplaceAll(choice, "-", "_")); distance < least {
			best, least = choice, distance
		}
	}
	if best != "" || len(word) < 3 {
		return best
	}
	for _, choice := range choices {
		if strings.Contains(choice, word) || len(choice) > 3 && strings.Contains(word, choice) {
			return choice
		}
	}
	return ""
}

// editDistance counts insertions, deletions, changes and swaps of neighbors.
func editDistance(a, b string) int {
	older, previous, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range previous {
		previous[j] = j
	}
	for i := range len(a) {
		row[0] = i + 1
		for j := range len(b) {
			change := previous[j]
			if a[i] != b[j] {
				change++
			}
			row[j+1] = min(change, previous[j+1]+1, row[j]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
		older, previous, row = previous, row, older
	}
	return previous[len(b)]
}
