# ruff: noqa: RUF001
"""Names in a legacy code page are read rightly or refused, never as other letters."""

import itertools

import pytest

from jaxprice.core.errors import InputError
from jaxprice.tables.bytes.encoding import to_utf8

WESTERN = "Café Crème Müsli Jalapeño Pão Smørrebrød Gâteau Bière Größe Crêpe Öl Maçã Tiramisù Bœuf"
RARER = (
    "ragù Bâton râpé Île Ærø Àpat Nescafé™ µg Ñoquis Poêlée Dîner Tomàquet Câpres Arròs Pèsols Été "
    "Brauð Rå Ruisleipä Pastèque «Rosé» l’île Árbol Æbleskiver Caffè Babà Maïs Knäckebröd Pêssego"
)
RUSSIAN = "Чай Кофе Молоко Хлеб сыр масло ВОДА Яблоки Пиво"
POLISH = "Masło Żurek Mięso Śledź Mąka Wędlina Jabłka Łosoś"
JAPANESE = "茶 コーヒー りんご 牛乳 米 寿司 パン 弁当"
WORDS = [
    *((page, WESTERN.removesuffix(" Bœuf")) for page in ("cp1252", "cp850", "mac_roman")),
    *((page, RUSSIAN) for page in ("cp1251", "koi8_r", "cp866", "iso8859_5")),
    *((page, POLISH) for page in ("cp1250", "iso8859_2", "cp852")),
    *((page, JAPANESE) for page in ("cp932", "euc_jp")),
    ("gbk", "茶 咖啡 牛奶 面包 苹果 绿茶 可乐 啤酒 饺子 大米 鸡蛋 T恤 水 酸奶 鱼 香蕉"),
    ("cp950", "茶 咖啡 牛奶 麵包 蘋果 綠茶 可樂 水 魚"),
    ("cp949", "차 커피 우유 빵 사과 김치 라면 맥주"),
    ("cp1250", "Čaj Káva Mléko Kuře Vajíčka Pepř Šunka Těsto Rohlíků Třešně"),
    ("cp1250", "Tejföl Szőlő Fűszer Pâine Apă Făină Ţuică Ćevapi"),
    ("cp1253", "Καφές Τσάι Γάλα ψωμί τυρί ΝΕΡΟ"),
    ("cp1254", "Çay Süt Yoğurt Şeker Fındık Balık"),
    ("cp1255", "קפה תה חלב לחם גבינה"),
    ("cp1256", "قهوة شاي حليب خبز جبن"),
    ("cp1257", "Tēja Kāposti Sūris Košė Mėsa Rīsi Žuvis"),
    ("cp874", "กาแฟ ชา นม ขนมปัง ข้าว"),
]


@pytest.mark.parametrize(("page", "words"), WORDS, ids=[page for page, _ in WORDS])
def test_names_are_read_rightly_or_refused_until_their_page_is_named(page, words):
    for size in (1, 2):
        for names in itertools.combinations(words.split(), size):
            text = ",".join(names) + "\n1,2\n"
            try:
                found = to_utf8(text.encode(page), "f", None)[0]
            except InputError:
                found = to_utf8(text.encode(page), "f", page)[0]
            assert found.decode() == text


@pytest.mark.parametrize(
    ("page", "text"),
    [
        *(("cp1252", word) for word in (WESTERN + " " + RARER).split()),
        ("cp1252", RARER.replace(" ", ",")),
        ("cp1251", "Чай,Кофе,Молоко"),
        ("cp1253", "Καφές,Τσάι,Γάλα,ψωμί,τυρί"),
        ("cp1254", "Çay,Süt,Fındık"),
        ("cp1255", "קפה,תה,חלב,לחם,גבינה,מים,ביצים"),
        ("cp1256", "قهوة,شاي,حليب,خبز,جبن,ماء,ليمون"),
        ("cp874", "กาแฟ,ชา,นม,ขนมปัง,ข้าว"),
        ("cp949", "커피,우유,사과,김치,라면,맥주"),
        ("cp1252", "Ben’s tea – large,Cola®,£5,1\xa0200\xa0€"),
        ("gbk", "饺子,鱼,香蕉,玉米,油条"),
        ("cp950", "咖啡,牛奶,麵包,綠茶"),
        ("cp1250", "Kuře,Mléko"),
    ],
)
def test_names_that_settle_their_code_page_need_no_option(page, text):
    assert to_utf8(text.encode(page), "f", None)[0].decode() == text


def test_a_refusal_shows_the_readings_to_choose_from(refusal):
    message = refusal("커피,우유\n1,2\n".encode("cp949"))
    assert '"커피, 우유" in cp949' in message
    assert "--encoding" in message


def test_gbk_that_is_also_valid_utf8_is_refused(read, refusal):
    content = "水,B\n1,2\n".encode("gbk")
    assert content.decode()
    assert '"水" if it is gbk' in refusal(content)
    assert read(content, encoding="gbk").goods == ("水", "B")


@pytest.mark.parametrize("name", ["Чай", "Τσάι", "קפה", "شاي", "£", "é", "Ω", "½", "茶", "Çay"])
def test_utf8_is_not_doubted(read, name):
    assert read(f"{name},B\n1,2\n").goods == (name, "B")


def test_a_byte_order_mark_leaves_no_encoding_to_advise(refusal):
    assert "--encoding" not in refusal(b"\xef\xbb\xbfA\xff,B\n1,2\n")
