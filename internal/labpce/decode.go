package labpce

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/pccd/pccd/internal/yamlfile"
)

// maxMistakes bounds the report of a scenario that repeats one.
const maxMistakes = 100

// decoder fills structs by their yaml tags. The library's own would refuse
// spellings that pccd's file takes, such as a quoted number.
type decoder struct{ mistakes []error }

// selfDecoder is a type with a spelling of its own.
type selfDecoder interface {
	decode(d *decoder, n *yaml.Node)
}

func mistake(p *yamlfile.Problem) error {
	if p.Line == 0 {
		return errors.New(p.Message)
	}
	return fmt.Errorf("line %d: %s", p.Line, p.Message)
}

func (d *decoder) fail(line int, message string) {
	if len(d.mistakes) < maxMistakes {
		d.mistakes = append(d.mistakes, mistake(&yamlfile.Problem{Line: line, Message: message}))
	}
}

func (d *decoder) want(n *yaml.Node, what string) {
	message := "want " + what + ", not " + yamlfile.Kind(n)
	if n.Kind == yaml.ScalarNode {
		message = yamlfile.Advise("want "+what+", not this `"+strings.Trim(yamlfile.Quote(n.Value), `"`)+"`", n.Value)
	}
	d.fail(n.Line, message)
}

// scalar gives a single value to parse, and reports it if parse does not take it.
func (d *decoder) scalar(n *yaml.Node, what string, parse func(text string) bool) {
	text, err := yamlfile.Scalar(n)
	if err != nil {
		d.fail(n.Line, err.Error())
	} else if !parse(text) {
		d.fail(n.Line, yamlfile.Advise(yamlfile.Quote(text)+" is not "+what, text))
	}
}

// value leaves into at its default when the node is blank.
func (d *decoder) value(n *yaml.Node, into reflect.Value) {
	isText := into.Type() == reflect.TypeFor[string]() || into.Type() == reflect.TypeFor[*string]()
	if yamlfile.IsNull(n) || yamlfile.IsBlank(n) && !isText {
		return
	}
	if into.Kind() == reflect.Pointer {
		into.Set(reflect.New(into.Type().Elem()))
		into = into.Elem()
	}
	if own, ok := reflect.TypeAssert[selfDecoder](into.Addr()); ok {
		own.decode(d, n)
		return
	}
	switch into.Kind() {
	case reflect.Struct:
		d.fields(n, into)
	case reflect.Slice:
		d.list(n, into)
	case reflect.Map:
		d.table(n, into)
	case reflect.String:
		d.text(n, into)
	case reflect.Bool:
		d.boolean(n, into)
	default:
		d.number(n, into)
	}
}

func (d *decoder) entries(n *yaml.Node) []yamlfile.Entry {
	if !yamlfile.IsMapping(n) {
		d.want(n, "keys and values")
		return nil
	}
	entries, problems := yamlfile.Entries(n)
	for _, problem := range problems {
		d.fail(problem.Line, problem.Message)
	}
	return entries
}

func (d *decoder) fields(n *yaml.Node, into reflect.Value) { d.assign(d.entries(n), into) }

func (d *decoder) assign(entries []yamlfile.Entry, into reflect.Value) {
	fields := reflect.VisibleFields(into.Type())
	for _, entry := range entries {
		key := entry.Key.Value
		i := slices.IndexFunc(fields, func(f reflect.StructField) bool { return key != "" && f.Tag.Get("yaml") == key })
		if i < 0 {
			d.fail(entry.Key.Line, yamlfile.Advise("unknown key "+yamlfile.Quote(key), key))
			continue
		}
		d.value(entry.Value, into.FieldByIndex(fields[i].Index))
	}
}

// list takes anything but a list for a list of that one item.
func (d *decoder) list(n *yaml.Node, into reflect.Value) {
	items := n.Content
	if n.Kind != yaml.SequenceNode {
		items = []*yaml.Node{n}
	}
	into.Set(reflect.MakeSlice(into.Type(), 0, len(items)))
	for _, item := range items {
		item = yamlfile.Resolve(item)
		if yamlfile.IsNull(item) {
			continue
		}
		if yamlfile.IsBlank(item) {
			d.fail(item.Line, "an item is empty")
		}
		element := reflect.New(into.Type().Elem()).Elem()
		d.value(item, element)
		into.Set(reflect.Append(into, element))
	}
}

func (d *decoder) table(n *yaml.Node, into reflect.Value) {
	into.Set(reflect.MakeMap(into.Type()))
	for _, entry := range d.entries(n) {
		key, element := reflect.New(into.Type().Key()).Elem(), reflect.New(into.Type().Elem()).Elem()
		d.number(entry.Key, key)
		d.value(entry.Value, element)
		into.SetMapIndex(key, element)
	}
}

// text keeps the space around a name, since a scenario may send any.
func (d *decoder) text(n *yaml.Node, into reflect.Value) {
	if n.Kind != yaml.ScalarNode {
		d.want(n, "text")
	}
	into.SetString(n.Value)
}

func (d *decoder) boolean(n *yaml.Node, into reflect.Value) {
	text, _ := yamlfile.Scalar(n) // What is no single value is no switch either.
	on, ok := yamlfile.ParseBool(text)
	if !ok {
		d.want(n, "true or false")
	}
	into.SetBool(on)
}

func (d *decoder) number(n *yaml.Node, into reflect.Value) {
	text, _ := yamlfile.Scalar(n) // What is no single value is no number either.
	number, err := yamlfile.ParseUint(text)
	// Scenarios have always taken 1e3 and 100.0.
	var float float64
	if err != nil && n.Tag == "!!float" && n.Decode(&float) == nil && float == math.Trunc(float) && float >= 0 && float <= math.MaxUint32 {
		number, err = uint64(float), nil
	}
	if err != nil || into.OverflowUint(number) {
		d.want(n, fmt.Sprintf("a whole number of at most %d bits", into.Type().Bits()))
	}
	into.SetUint(number)
}
