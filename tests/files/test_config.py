import pytest

from adapters.config.load import load_config
from adapters.errors import UsageError
from allocator import Budget, Coverage, TopK
from tests.files.test_logs import SAVINGS

POOL = '[pools.ads.users]\nacme = { valuation = "budget", budget = 1 }\n'
USER = "[pools.ads.users]\nacme = "
TABLES = """
[pools.ads.users]
"Zoë" = { valuation = "coverage" }

[pools.ads.roster]
file = "bids.csv"
valuation = "budget"
columns = { user = "Advertiser" }

[pools.ads.catalog]
file = "bids.csv"
columns = { user = "Advertiser", kind = "Keyword", offer = "Bid Value" }
"""
BIDS = "Advertiser,Keyword,Bid Value,Budget\nRené,thé,0.5,100\nRené,shoes,0.25,\n7,thé,1,2.5\n"


@pytest.fixture
def load(tmp_path):
    def load(text, bids=BIDS, save=str.encode, **options):
        (tmp_path / "a.toml").write_bytes(save(text))
        (tmp_path / "bids.csv").write_bytes(save(bids))
        return load_config(tmp_path / "a.toml", **options)

    return load


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize(
    "bids",
    [
        BIDS,
        "Bids\n\n" + BIDS.replace(",", ";").replace(".", ",").replace("Bid Value", " bid_value"),
    ],
)
def test_a_roster_and_a_catalog_however_saved(load, saving, bids):
    definition = load(TABLES, bids, SAVINGS[saving]).pools["ads"]
    assert list(definition.users.items()) == [
        ("Zoë", Coverage()),
        ("René", Budget(100)),
        ("7", Budget(2.5)),
    ]
    assert definition.catalog == {"thé": {"René": 0.5, "7": 1}, "shoes": {"René": 0.25}}


def test_a_roster_may_name_each_users_valuation(load):
    bids = "User,Valuation,Budget,k,weight\na,budget,5,,2\nb,Top K,,3.0,\n"
    users = load('[pools.ads.roster]\nfile = "bids.csv"', bids).pools["ads"].users
    assert users == {"a": Budget(5, weight=2), "b": TopK(3)}


@pytest.mark.parametrize(
    ("bids", "words"),
    [
        (BIDS + "René,hats,1,99\n", "bids.csv, line 5: budget is 99 here, but 100"),
        (BIDS + "new,hats,1,\n", "line 5: user 'new': budget: is required"),
        (BIDS + 'new,hats,1,"1,234"\n', "line 5: column 'Budget': '1,234' is ambiguous"),
        (BIDS + "7,hats,-1,\n", "line 5: the offer to '7' is negative"),
        (BIDS + "7,thé,2,\n", "line 5: an earlier row makes another offer"),
        (BIDS + ",hats,2,\n", "line 5: column 'Advertiser' must be non-empty"),
        (BIDS + "Zoë,hats,2,1\n", "pools.ads.users.'Zoë': is also in bids.csv"),
        (BIDS.replace("Keyword", "Keywords"), "catalog.columns.kind: .* did you mean 'Keywords'"),
        ("", "roster.columns.user: .* has no column 'Advertiser'"),
    ],
)
def test_a_bad_table_names_file_line_and_cause(load, bids, words):
    with pytest.raises(UsageError, match=words):
        load(TABLES, bids)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "pools: is required"),
        ("[pools]", "pools: is empty"),
        ("[pools", "not valid TOML"),
        ("[pool.ads]", "pool: unknown key; did you mean 'pools'"),
        ('[pools."a/b"]', "pools.'a/b': a pool's name"),
        ("[mqtt]\nprefx = 1\n" + POOL, "mqtt.prefx: unknown key; did you mean 'prefix'"),
        ('[mqtt]\nprefix = "a/#"\n' + POOL, "mqtt.prefix: expected topic levels"),
        ('[mqtt]\ncontrol = "yes"\n' + POOL, "mqtt.control: expected true or false"),
        ("[mqtt]\npassword = 123456\n" + POOL, "mqtt.password: expected text, in quotes$"),
        (
            '[mqtt]\nurl = "http://me:secret@host"\n' + POOL,
            r"mqtt.url: expected mqtt://(?!.*secret)",
        ),
        (
            '[mqtt]\nurl = "mqtt://me:12/cret@host"\n' + POOL,
            r"mqtt.url: expected mqtt://(?!.*cret)",
        ),
        ('[mqtt]\nurl = "mqtt://h"\nca_file = "c"\n' + POOL, "mqtt.url: .* mqtts://"),
        ('[mqtt]\nurl = "mqtts://h"\nca_file = "c"\n' + POOL, "mqtt.ca_file: cannot load"),
        ('[mqtt]\nlisten = "0.0.0.0:1883"\n' + POOL, "mqtt.listen: .* needs mqtt.username and a"),
        ('[http]\nlisten = "8464"\n' + POOL, "http.listen: expected HOST:PORT"),
        ("[limits]\nusers = 0\n" + POOL, "limits.users: expected a whole number >= 1"),
        ('[pools.ads]\npolicy = "gredy"', "pools.ads.policy: .* did you mean 'greedy'"),
        ('[pools.ads]\nepoch = { every = "daily" }', "pools.ads.epoch.every: expected a duration"),
        (
            '[pools.ads]\nepoch = { every = "1d", timezone = "Europe/Berln" }',
            "mean 'Europe/Berlin'",
        ),
        ("[pools.ads]\ndefault = { budget = 1 }", "pools.ads.default.valuation: is required"),
        (USER + "5", "pools.ads.users.acme: expected a table"),
        (USER + '{ valuation = "budgit" }', "users.acme.valuation: .* did you mean 'budget'"),
        (USER + '{ valuation = "budget" }', "pools.ads.users.acme.budget: is required"),
        (USER + '{ valuation = "budget", budget = -1 }', "users.acme: `budget` must be a number"),
        (USER + '{ valuation = "budget", budget = nan }', "users.acme: `budget` must be a number"),
        (USER + '{ valuation = "top_k", k = true }', "users.acme.k: expected a whole number"),
        (USER + '{ valuation = "log", k = 1 }', "users.acme.k: unknown key"),
        (
            USER + '{ valuation = "reach", topics = { a = "x" } }',
            "acme.topics.a: expected a number",
        ),
        (USER + '{ valuation = "custom", factory = "x" }', "acme.factory: expected 'module:name'"),
        (
            USER + '{ valuation = "custom", factory = "absent:x" }',
            "acme: .* No module named 'absent'",
        ),
        ('[pools.ads.roster]\nfile = "absent.csv"', "pools.ads.roster.file: cannot read"),
        ('[pools.ads.roster]\nfile = "bids.csv"\nencoding = "x"', "roster.encoding: unknown"),
    ],
)
def test_a_bad_configuration_names_the_key(load, text, words):
    with pytest.raises(UsageError, match=words):
        load(text).broker()


def test_flags_beat_the_environment_which_beats_the_file(load, tmp_path):
    text = '[mqtt]\nurl = "mqtt://file"\n' + POOL
    environment = {"ALLOCATOR_MQTT_URL": "mqtts://environment", "ALLOCATOR_MQTT_CONTROL": "true"}
    assert str(load(text).broker()) == "mqtt://file:1883"
    config = load(text, environment=environment)
    assert (str(config.broker()), config.file.mqtt.control) == ("mqtts://environment:8883", True)
    config = load(text, environment=environment, flags={"mqtt.url": "ws://[::1]:9"})
    assert str(config.broker()) == "ws://[::1]:9"
    assert config.state_directory == tmp_path / "state"


def test_by_default_everything_listens_on_loopback(load):
    config = load(POOL)
    assert (str(config.listen), str(config.broker().embedded_on)) == (
        "127.0.0.1:8464",
        "127.0.0.1:1883",
    )
