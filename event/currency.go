package event

import (
	"slices"

	"golang.org/x/text/currency"
)

// currencyAliases maps the codes that people use to those of ISO 4217.
var currencyAliases = map[string]string{"RMB": "CNY", "NTD": "TWD", "NIS": "ILS", "UKP": "GBP", "YTL": "TRY"}

// newerCurrencies are the ISO 4217 codes that package currency does not have yet.
var newerCurrencies = []string{"MRU", "SLE", "STN", "UYW", "VED", "VES", "XCG", "ZWG"}

func isCurrency(code string) bool {
	_, err := currency.ParseISO(code)
	return err == nil || slices.Contains(newerCurrencies, code)
}

// hasNoDecimals reports whether a currency's amounts are whole numbers, like those of the yen.
func hasNoDecimals(code string) bool {
	unit, err := currency.ParseISO(code)
	scale, _ := currency.Standard.Rounding(unit)
	return err == nil && scale == 0
}
