// Package probe is compiled into a tree's programs, to print what only they
// know. Unless $PROBE asks for something, they run as usual.
package probe

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Variables points to the package-level variables of the metrics.
var Variables []any

// Loaded is what a program made of one file.
type Loaded struct {
	Error string
	// Values holds each leaf of the result under its path.
	Values map[string]string
}

// Command is one command with the flags that it takes.
type Command struct {
	Path    string
	Aliases []string
	Flags   []Flag
}

// Flag is one flag of a command.
type Flag struct {
	Name, Shorthand, Type, Default string
	Required                       bool
}

// Metric is one declared series.
type Metric struct {
	Name, Type string
	Labels     []string
}

// Run prints the answer to $PROBE as JSON, and exits.
func Run[T any](root func() *cobra.Command, load func(path string) (T, error)) {
	var answer any
	switch os.Getenv("PROBE") {
	case "commands":
		answer = commands(root())
	case "metrics":
		answer = metrics()
	case "keys":
		answer = keys(reflect.TypeFor[T](), nil)
	case "load":
		answer = loadAll(load)
	default:
		return
	}
	if err := json.NewEncoder(os.Stdout).Encode(answer); err != nil {
		panic(err)
	}
	os.Exit(0)
}

func commands(command *cobra.Command) []Command {
	if !command.HasParent() {
		command.InitDefaultHelpCmd()
		command.InitDefaultCompletionCmd()
	}
	command.InitDefaultHelpFlag()
	command.InitDefaultVersionFlag()
	own := Command{Path: command.CommandPath(), Aliases: command.Aliases}
	command.Flags().VisitAll(func(f *pflag.Flag) {
		required := f.Annotations[cobra.BashCompOneRequiredFlag] != nil
		own.Flags = append(own.Flags, Flag{f.Name, f.Shorthand, f.Value.Type(), f.DefValue, required})
	})
	all := []Command{own}
	for _, child := range command.Commands() {
		all = append(all, commands(child)...)
	}
	return all
}

// metrics takes for a series any struct that holds a metric's name and type.
func metrics() (all []Metric) {
	isName := regexp.MustCompile(`^[a-z]+(_[a-z0-9]+)+$`).MatchString
	for _, variable := range Variables {
		v := reflect.Indirect(reflect.ValueOf(variable).Elem())
		if v.Kind() != reflect.Struct {
			continue
		}
		var metric Metric
		for i := range v.NumField() {
			switch field := v.Field(i); {
			case field.Type() == reflect.TypeFor[[]string]():
				for _, label := range field.Seq2() {
					metric.Labels = append(metric.Labels, label.String())
				}
			case field.String() == "gauge" || field.String() == "counter":
				metric.Type = field.String()
			case isName(field.String()):
				metric.Name = field.String()
			}
		}
		if metric.Name != "" {
			all = append(all, metric)
		}
	}
	return all
}

// keys lists the paths to the leaves of a type's yaml tags. "-" is a list's item.
func keys(t reflect.Type, path []string) (leaves [][]string) {
	switch t.Kind() {
	case reflect.Pointer:
		return keys(t.Elem(), path)
	case reflect.Slice:
		return keys(t.Elem(), append(slices.Clip(path), "-"))
	case reflect.Map:
		return keys(t.Elem(), append(slices.Clip(path), "1"))
	case reflect.Struct:
		for _, field := range reflect.VisibleFields(t) {
			if key, _, _ := strings.Cut(field.Tag.Get("yaml"), ","); key != "" && key != "-" {
				leaves = append(leaves, keys(field.Type, append(slices.Clip(path), key))...)
			}
		}
	}
	if leaves == nil {
		return [][]string{path}
	}
	return leaves
}

// loadAll loads the files that standard input names.
func loadAll[T any](load func(string) (T, error)) (all []Loaded) {
	for names := bufio.NewScanner(os.Stdin); names.Scan(); {
		result, err := load(names.Text())
		if err != nil {
			all = append(all, Loaded{Error: err.Error()})
			continue
		}
		values := map[string]string{}
		flatten(values, "", reflect.ValueOf(result))
		all = append(all, Loaded{Values: values})
	}
	return all
}

// flatten uses no method of pccd's types, as those hide secrets.
func flatten(values map[string]string, path string, v reflect.Value) {
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		if v.IsNil() {
			values[path] = "nil"
			return
		}
		flatten(values, path, v.Elem())
	case reflect.Slice, reflect.Array:
		values[path] = fmt.Sprint(v.Len(), " items")
		if v.IsZero() {
			values[path] = "nil"
			return
		}
		for i := range v.Len() {
			flatten(values, fmt.Sprintf("%s[%d]", path, i), v.Index(i))
		}
	case reflect.Map:
		values[path] = fmt.Sprint(v.Len(), " items")
		for key, element := range v.Seq2() {
			flatten(values, fmt.Sprintf("%s[%v]", path, key), element)
		}
	case reflect.Struct:
		flattenStruct(values, path, v)
	case reflect.String:
		values[path] = fmt.Sprintf("%q", v.String())
	default:
		values[path] = fmt.Sprintf("%#v", v)
	}
}

func flattenStruct(values map[string]string, path string, v reflect.Value) {
	switch from := v.Type().PkgPath(); {
	case from == reflect.TypeFor[netip.Addr]().PkgPath() && v.CanInterface():
		values[path] = fmt.Sprint(v.Interface())
	case strings.HasPrefix(from, "crypto/"):
		values[path] = fmt.Sprint(!v.IsZero())
	default:
		for i := range v.NumField() {
			flatten(values, path+"."+v.Type().Field(i).Name, v.Field(i))
		}
	}
}
