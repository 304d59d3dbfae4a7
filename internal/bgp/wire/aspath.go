package wire

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Kinds of AS_PATH segment (RFC 4271, RFC 5065).
const (
	asSet = 1 + iota
	asSequence
	confederationSequence
	confederationSet
)

// ASPath is an AS_PATH of four-octet numbers, the nearest segment first.
type ASPath []asSegment

type asSegment struct {
	kind    uint8
	numbers []uint32
}

func parseASPath(value cursor) (ASPath, error) {
	var path ASPath
	for len(value) > 0 {
		if len(value) < 2 {
			return nil, errors.New("ends with a stray byte")
		}
		segment, count := asSegment{kind: value.uint8()}, int(value.uint8())
		switch {
		case segment.kind < asSet || segment.kind > confederationSet:
			return nil, fmt.Errorf("has a segment of the undefined type %d", segment.kind)
		case count == 0:
			return nil, errors.New("has an empty segment")
		case 4*count > len(value):
			return nil, fmt.Errorf("has a segment of %d AS numbers in %d bytes", count, len(value))
		}
		for range count {
			segment.numbers = append(segment.numbers, value.uint32())
		}
		path = append(path, segment)
	}
	if path.Contains(0) {
		return nil, errors.New("holds AS 0") // RFC 7607
	}
	return path, nil
}

// Contains reports whether the route has been through an AS.
func (p ASPath) Contains(asn uint32) bool {
	return slices.ContainsFunc(p, func(s asSegment) bool { return slices.Contains(s.numbers, asn) })
}

// Length is what route selection compares (RFC 4271 section 9.1.2.2).
func (p ASPath) Length() (length int) {
	for _, segment := range p {
		switch segment.kind {
		case asSequence:
			length += len(segment.numbers)
		case asSet:
			length++
		}
	}
	return length
}

// Ends returns the AS that the route came from and the one that it began in.
// Either is 0 where the path does not tell, as within one AS.
func (p ASPath) Ends() (neighbor, origin uint32) {
	first := true
	for _, segment := range p {
		switch segment.kind {
		case asSequence:
			if first {
				neighbor = segment.numbers[0]
			}
			origin = segment.numbers[len(segment.numbers)-1]
			first = false
		case asSet:
			first = false
		}
	}
	return neighbor, origin
}

func (p ASPath) String() string {
	if len(p) == 0 {
		return "empty"
	}
	words := make([]string, len(p))
	for i, segment := range p {
		format := [...]string{asSet: "{%s}", asSequence: "%s", confederationSequence: "(%s)", confederationSet: "[%s]"}[segment.kind]
		words[i] = fmt.Sprintf(format, strings.Trim(fmt.Sprint(segment.numbers), "[]"))
	}
	return strings.Join(words, " ")
}
