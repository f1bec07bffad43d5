package main

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"

	"github.com/postlude-dev/postlude/event"
)

// shoppers is more than a bundle holds, so compression never meets one twice.
const shoppers = 4096

// A task takes 400 bytes as JSON.
type task struct {
	ID        string  `json:"event_id"`
	Name      string  `json:"event_name"`
	Time      int64   `json:"event_time"`
	URL       string  `json:"url"`
	Email     string  `json:"email_sha256"`
	IP        string  `json:"ip"`
	UserAgent string  `json:"user_agent"`
	SKU       string  `json:"sku"`
	Currency  string  `json:"currency"`
	Value     float64 `json:"value"`
}

// The data is made beforehand, so that no side is timed while making it.
var allTasks, allPurchases = makeData(source{rand.New(rand.NewPCG(1, 2))})

func newTask(i int) task {
	t := allTasks[i%shoppers]
	t.ID = "order-" + strconv.Itoa(i)
	return t
}

// newPurchase returns an order with all eleven values that Meta wants hashed.
func newPurchase(i int) event.Event {
	e := allPurchases[i%shoppers]
	e.Order.ID = strconv.Itoa(i)
	return e
}

// newNamedPurchase returns an order of a shopper who gave only an e-mail address and names.
func newNamedPurchase(i int) event.Event {
	e := newPurchase(i)
	v := e.Visitor
	e.Visitor = event.Visitor{ID: v.ID, Email: v.Email, FirstName: v.FirstName, LastName: v.LastName, IP: v.IP, UserAgent: v.UserAgent, Cookies: v.Cookies}
	return e
}

type source struct{ *rand.Rand }

func makeData(s source) (tasks []task, purchases []event.Event) {
	for range shoppers {
		e := s.purchase()
		t := task{
			ID: "order-10000", Name: "Purchase", Time: 1797840000 + s.Int64N(60), URL: "https://shop.example/",
			Email: s.hex(64), IP: e.Visitor.IP, UserAgent: e.Visitor.UserAgent[:70], SKU: e.Items[0].SKU, Currency: "EUR", Value: e.Order.Total,
		}
		short, _ := json.Marshal(t) // Its fields cannot fail.
		t.URL += s.word(60)[:400-len(short)]
		tasks, purchases = append(tasks, t), append(purchases, e)
	}
	return tasks, purchases
}

func (s source) purchase() event.Event {
	e := event.Event{
		Type: event.Purchase, Currency: "EUR", Visitor: s.visitor(),
		Page: event.Page{URL: "https://shop.example/thanks/" + s.hex(8), Title: "Thank you", Referrer: "https://shop.example/pay"},
	}
	for range 1 + s.IntN(3)/2 + s.IntN(4)/3 {
		sku := s.IntN(5000)
		product := source{rand.New(rand.NewPCG(uint64(sku), 0))} // A product has one name and price.
		item := event.Item{
			SKU: strconv.Itoa(sku), Name: product.word(3) + " " + product.word(2), Categories: []string{product.word(1), product.word(2)},
			Price: float64(199+product.IntN(9000)) / 100, Quantity: 1 + s.IntN(3),
		}
		e.Items = append(e.Items, item)
		e.Order.Total = math.Round(100*(e.Order.Total+item.Price*float64(item.Quantity))) / 100
	}
	e.Order.Tax = math.Round(e.Order.Total*19.35) / 100
	return e
}

func (s source) visitor() event.Visitor {
	first, last := s.word(2), s.word(4)
	return event.Visitor{
		ID: s.hex(32), UserID: strconv.Itoa(1 + s.IntN(1e6)), FirstName: first, LastName: last,
		Email: fmt.Sprintf("%s.%s%d@mail.example", first, last, s.IntN(100)), Phone: fmt.Sprintf("+30 690 %03d %04d", s.IntN(1000), s.IntN(10000)),
		City: s.word(2), Region: s.word(1), Postcode: fmt.Sprintf("%d %02d", 100+s.IntN(750), s.IntN(100)), Country: "GR",
		Gender: s.oneOf("f", "m"), Birthday: fmt.Sprintf("%d-%02d-%02d", 1950+s.IntN(55), 1+s.IntN(12), 1+s.IntN(28)),
		IP: fmt.Sprintf("198.%d.%d.%d", 18+s.IntN(2), s.IntN(256), 1+s.IntN(254)), UserAgent: s.userAgent(),
		Cookies: map[string]string{"_fbp": fmt.Sprintf("fb.1.%d.%d", 1790000000000+s.Int64N(7e9), s.Int32())},
	}
}

func (s source) userAgent() string {
	return fmt.Sprintf(s.oneOf(
		"Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/1%[1]d.0.0.0 Safari/537.36",
		"Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/1%[1]d.0.0.0 Mobile Safari/537.36",
		"Mozilla/5.0 (iPhone; CPU iPhone OS 18_%[2]d like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.%[2]d Mobile/15E148 Safari/604.1",
		"Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.%[2]d Safari/605.1.15",
		"Mozilla/5.0 (X11; Linux x86_64; rv:1%[1]d.0) Gecko/20100101 Firefox/1%[1]d.0",
	), 25+s.IntN(20), s.IntN(8))
}

// word returns that many syllables, of 85.
func (s source) word(syllables int) string {
	var word strings.Builder
	for range syllables {
		word.WriteByte("bcdfghklmnprstvxz"[s.IntN(17)])
		word.WriteByte("aeiou"[s.IntN(5)])
	}
	return word.String()
}

func (s source) hex(digits int) string {
	return fmt.Sprintf("%016x%016x%016x%016x", s.Uint64(), s.Uint64(), s.Uint64(), s.Uint64())[:digits]
}

func (s source) oneOf(choices ...string) string { return choices[s.IntN(len(choices))] }
